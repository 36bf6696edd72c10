//! The mock's handle, and the controls that tests use.

use std::{
    fmt,
    sync::{Arc, atomic::AtomicBool},
};

use parking_lot::{Mutex, MutexGuard};
use sentinel_core::{Error, Result, Token, validate};

use crate::{
    calls::{Call, CallLog, Operation},
    engine::{Engine, Service},
    faults::{Fault, Faults},
    version::ServerVersion,
};

/// A Sentinel in memory, as one service sees it. Clones share everything; two mocks share nothing.
///
/// Tokens expire by tokio's clock, so a test with paused time can move past their end.
#[derive(Clone)]
pub struct MockBackend {
    shared: Arc<Shared>,
    service: Arc<Service>,
    /// Shared by clones, but not by the clients that `for_service` makes.
    pub(crate) is_closed: Arc<AtomicBool>,
}

#[derive(Default)]
struct Shared {
    engine: Mutex<Engine>,
    faults: Mutex<Faults>,
    calls: Mutex<CallLog>,
}

impl MockBackend {
    /// An empty Sentinel, seen by the service `docs`.
    pub fn new() -> Self {
        let service = Service::standalone("docs");
        let mut engine = Engine::default();
        engine
            .services
            .insert(service.name.clone(), service.clone());

        Self::on(engine, service)
    }

    pub(crate) fn on(engine: Engine, service: Service) -> Self {
        let shared = Shared {
            engine: engine.into(),
            ..Shared::default()
        };
        Self::client_of(Arc::new(shared), service)
    }

    fn client_of(shared: Arc<Shared>, service: Service) -> Self {
        Self {
            shared,
            service: Arc::new(service),
            is_closed: Arc::default(),
        }
    }

    /// A new client of the same Sentinel, for this service. The service is added if it is new.
    ///
    /// # Errors
    ///
    /// [`Error::InvalidInput`] if `name` is not a valid service name, or is that of a realm.
    pub fn for_service(&self, name: &str) -> Result<Self> {
        validate::service_name(name)?;
        self.find_or_add(Service::standalone(name))
    }

    /// Like [`for_service`](Self::for_service), for a service in the realm with this slug.
    ///
    /// # Errors
    ///
    /// [`Error::InvalidInput`] if a name is not valid, if a service would have the name of a realm,
    /// or if the service exists outside that realm. A new mock has the service `docs`, which is in none.
    ///
    /// ```
    /// # use sentinel_core::PermissionBackend;
    /// let mock = sentinel_mock::MockBackend::new();
    /// let wiki = mock.for_service_in_realm("wiki", "suite")?;
    /// assert_eq!((wiki.service_name(), wiki.scope()), ("wiki", Some("suite")));
    /// # Ok::<(), sentinel_core::Error>(())
    /// ```
    pub fn for_service_in_realm(&self, name: &str, realm: &str) -> Result<Self> {
        validate::service_name(name)?;
        validate::service_name(realm)?;

        let client = self.find_or_add(Service::in_realm(name, realm))?;
        if client.service().realm.is_none() || client.own_scope() != realm {
            return Err(Error::invalid_input(format!(
                "the service {name} exists, and is not in the realm {realm}"
            )));
        }
        Ok(client)
    }

    /// A world file may hold a service with a realm's name, and that one is still found.
    fn find_or_add(&self, new: Service) -> Result<Self> {
        let services = &mut self.engine().services;
        if let Some(known) = services.get(&new.name) {
            return Ok(Self::client_of(self.shared.clone(), known.clone()));
        }

        let is_named_after = |service: &Service, member: &Service| {
            member.realm.is_some() && member.scope() == service.name
        };
        let clashes = |other| is_named_after(&new, other) || is_named_after(other, &new);
        if services.values().chain([&new]).any(clashes) {
            return Err(Error::invalid_input(
                "no service may have a realm's slug as its name",
            ));
        }

        services.insert(new.name.clone(), new.clone());
        Ok(Self::client_of(self.shared.clone(), new))
    }

    /// Plays this version of the server from now on. The default is 1.1.
    ///
    /// A token that you already hold stays as it was issued, so call this first.
    pub fn set_version(&self, version: ServerVersion) {
        self.engine().set_version(version);
    }

    /// The name of this client's service.
    pub fn service_name(&self) -> &str {
        &self.service.name
    }

    /// The key that this client's service has when the mock is served over HTTP.
    pub fn service_key(&self) -> &str {
        &self.service.key
    }

    /// The names of all services.
    pub fn service_names(&self) -> Vec<String> {
        self.engine().services.keys().cloned().collect()
    }

    /// Accepts the visibility `public`, which the real server refuses.
    ///
    /// Any valid user may then view a public resource, from any workspace, and has it in their
    /// lists. Editing it follows the rules of `workspace`.
    pub fn allow_public(&self) {
        self.engine().records.allow_public = true;
    }

    /// Makes the server refuse a token from now on.
    pub fn revoke(&self, token: &Token) {
        self.engine().tokens.revoke(token);
    }

    /// The tokens that the world file names, in its order.
    pub fn named_tokens(&self) -> Vec<(String, Token)> {
        self.engine().named_tokens.clone()
    }

    /// The token that the world file gives this name.
    pub fn named_token(&self, name: &str) -> Option<Token> {
        let named = &self.engine().named_tokens;
        let (_, token) = named.iter().find(|(known, _)| known == name)?;
        Some(token.clone())
    }

    /// Applies a fault to the next call of any operation. Several apply to one call each, in order.
    ///
    /// A write may start with a read, which would get the fault. Aim at the write itself with
    /// [`on_next`](Self::on_next).
    pub fn on_next_call(&self, fault: Fault) {
        self.shared.faults.lock().next.push_back(fault);
    }

    /// Applies a fault to the next call of this operation alone. Several apply to one call each, in
    /// order.
    pub fn on_next(&self, operation: Operation, fault: Fault) {
        let faults = &mut self.shared.faults.lock().next_of;
        faults.entry(operation).or_default().push_back(fault);
    }

    /// Applies a fault to every call of one operation, in place of the one it had.
    pub fn on_every(&self, operation: Operation, fault: Fault) {
        self.shared.faults.lock().every.insert(operation, fault);
    }

    /// Lets later calls work again.
    pub fn clear_faults(&self) {
        *self.shared.faults.lock() = Faults::default();
    }

    /// The latest 10,000 calls, oldest first, including those that failed.
    pub fn calls(&self) -> Vec<Call> {
        self.shared.calls.lock().latest.iter().cloned().collect()
    }

    /// How many calls of one operation were made.
    pub fn call_count(&self, operation: Operation) -> usize {
        let calls = self.shared.calls.lock();
        calls.counts.get(&operation).copied().unwrap_or_default()
    }

    /// Forgets the calls made so far.
    pub fn clear_calls(&self) {
        *self.shared.calls.lock() = CallLog::default();
    }

    pub(crate) fn engine(&self) -> MutexGuard<'_, Engine> {
        self.shared.engine.lock()
    }

    pub(crate) fn service(&self) -> &Service {
        &self.service
    }

    pub(crate) fn own_scope(&self) -> &str {
        self.service.scope()
    }

    /// Records a call that reached the server, and answers it under the fault that is due.
    pub(crate) async fn serve<T>(
        &self,
        call: Call,
        answer: impl FnOnce(&mut Engine) -> Result<T>,
    ) -> Result<T> {
        let fault = self.shared.faults.lock().take(call.operation);
        self.shared.calls.lock().record(call);

        let answer = || answer(&mut self.engine());
        match fault {
            Some(fault) => fault.around(answer).await,
            None => answer(),
        }
    }
}

impl Default for MockBackend {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for MockBackend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MockBackend")
            .field("scope", &self.own_scope())
            .finish_non_exhaustive()
    }
}
