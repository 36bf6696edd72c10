//! Both services on a mock server that plays Sentinel 2.2, with a user and two articles.

use std::{error::Error, net::SocketAddr};

use axum::Router;
use sentinel_auth::{IdentityProvider, Role, Sentinel, SentinelBuilder, Visibility, WorkspaceId};
use sentinel_mock::{
    MockBackend, MockServer, MockUser, PROVIDER, PROVIDER_AUDIENCE, PROVIDER_ISSUER, ServerVersion,
};
use tokio::net::TcpListener;

use crate::{
    search::{self, Article},
    wiki::{self, SearchClient},
};

pub struct Demo {
    pub mock: MockBackend,
    pub server: MockServer,
    pub wiki_url: String,
    pub search_url: String,
    pub workspace: WorkspaceId,
    /// They may read the handbook, and not the salaries.
    pub reader: MockUser,
}

impl Demo {
    /// Starts both services, and runs the wiki's job once.
    pub async fn start() -> Result<Self, Box<dyn Error>> {
        let mock = MockBackend::new().for_service_in_realm("wiki", "suite")?;
        mock.set_version(ServerVersion::V2_2);
        let server = MockServer::builder(&mock).real_limits(true).start().await?;

        // With `auto_resolve`, a script can call the search with only the provider's token.
        let search_service = mock.for_service_in_realm("search", "suite")?;
        let for_search = builder(&server, &search_service).auto_resolve(PROVIDER);
        let search_url = serve(search::app(for_search.connect().await?)).await?;

        let search_client = SearchClient {
            url: search_url.clone(),
            http: SearchClient::http_client(),
        };
        let for_wiki = builder(&server, &mock).connect().await?;
        let wiki_url = serve(wiki::app(for_wiki.clone(), search_client.clone())).await?;

        let acme = mock.workspace("acme");
        let author = acme.member("Test Author", Role::Editor);
        let article = |title: &str, visibility| Article {
            id: author.resource("article", visibility),
            title: title.into(),
        };
        let articles = [
            article("Handbook", Visibility::Workspace),
            article("Salaries", Visibility::Private),
        ];
        search_client.reindex(&for_wiki, &articles).await?;

        Ok(Self {
            mock,
            server,
            wiki_url,
            search_url,
            workspace: acme.id(),
            reader: acme.member("Test Reader", Role::Viewer),
        })
    }
}

fn builder(server: &MockServer, service: &MockBackend) -> SentinelBuilder {
    let provider = IdentityProvider::new(
        server.provider_jwks_url(),
        PROVIDER_AUDIENCE,
        PROVIDER_ISSUER,
    );

    Sentinel::builder(server.url(), service.service_name(), service.service_key())
        .issuer(server.url())
        .identity_provider(provider)
}

async fn serve(app: Router) -> std::io::Result<String> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let url = format!("http://{}", listener.local_addr()?);

    let service = app.into_make_service_with_connect_info::<SocketAddr>();
    tokio::spawn(axum::serve(listener, service).into_future());
    Ok(url)
}
