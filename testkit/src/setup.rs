//! What most tests start from.

use sentinel_auth::*;
use sentinel_mock::*;

use crate::can_view;

/// A mock with one workspace and one user. A test may add a server, and then a client.
#[derive(Debug)]
pub struct Setup<Client = (), Server = ()> {
    /// What the server serves.
    pub mock: MockBackend,
    /// The workspace.
    pub acme: MockWorkspace,
    /// "Test User", a member of `acme`.
    pub user: MockUser,
    /// One access token of `user`, whose `token()` makes a new one each time.
    pub token: Token,
    /// It stops when it is dropped.
    pub server: Server,
    /// What is tested.
    pub client: Client,
}

/// A [`Setup`] whose mock is served on loopback.
pub type Served<Client = ()> = Setup<Client, MockServer>;

impl Setup {
    /// In process, with a user of this role.
    pub fn new(role: Role) -> Self {
        Self::on(MockBackend::new(), (), role)
    }
}

impl Served {
    /// Over HTTP, with a user of this role.
    pub async fn start(role: Role) -> Self {
        let mock = MockBackend::new();
        let server = MockServer::start(&mock).await.unwrap();
        Self::on(mock, server, role)
    }
}

impl<Server> Setup<(), Server> {
    /// On a mock and a server of the test's own.
    pub fn on(mock: MockBackend, server: Server, role: Role) -> Self {
        let acme = mock.workspace("acme");
        let user = acme.member("Test User", role);

        Self {
            token: user.token(),
            client: (),
            mock,
            acme,
            user,
            server,
        }
    }

    /// Adds the client.
    pub fn with_client<Client>(self, client: Client) -> Setup<Client, Server> {
        Setup {
            mock: self.mock,
            acme: self.acme,
            user: self.user,
            token: self.token,
            server: self.server,
            client,
        }
    }
}

impl<Client, Server> Setup<Client, Server> {
    /// Registers rows of another member's, which are open to the workspace.
    pub fn open_rows(&self, ids: impl Iterator<Item = u128>) {
        let author = self.acme.member("Author", Role::Editor);
        for id in ids {
            author.resource_with_id("row", Visibility::Workspace, Uuid::from_u128(id));
        }
    }
}

impl<Client: PermissionBackend, Server> Setup<Client, Server> {
    /// Asks the client whether the user may view a row.
    pub async fn can_view(&self, id: u128) -> Result<bool> {
        can_view(&self.client, &self.token, id).await
    }
}

impl<Client> Served<Client> {
    /// A client of the server, in proxy mode.
    pub fn proxy_mode(&self) -> SentinelBuilder {
        client(&self.server, &self.mock)
    }

    /// A client of the server that trusts the mock's identity provider.
    pub fn authz_mode(&self) -> SentinelBuilder {
        let provider = provider_of(&self.server);
        self.proxy_mode().identity_provider(provider)
    }
}

/// A client of the mock's service, over HTTP.
pub fn client(server: &MockServer, mock: &MockBackend) -> SentinelBuilder {
    Sentinel::builder(server.url(), mock.service_name(), mock.service_key())
}

/// The mock's identity provider.
pub fn provider_of(server: &MockServer) -> IdentityProvider {
    let keys = server.provider_jwks_url();
    IdentityProvider::new(keys, PROVIDER_AUDIENCE, PROVIDER_ISSUER)
}
