//! Settings from the environment and from files.

use std::time::Duration;

use sentinel_auth::*;
use serde_json::json;

const REQUIRED: [(&str, &str); 3] = [
    ("SENTINEL_URL", " https://example.com/sentinel\n"),
    ("SENTINEL_SERVICE_NAME", "docs "),
    ("SENTINEL_SERVICE_KEY", "sk_hush\r\n"),
];

fn with(name: &str, value: &str) -> Result<Config> {
    Config::from_vars(REQUIRED.into_iter().chain([(name, value)]))
}

#[test]
fn three_variables_are_enough_and_stray_spaces_are_ignored() {
    let expected = Config::new("https://example.com/sentinel", "docs", "sk_hush");
    assert_eq!(with("SENTINEL_TOKEN", "not a setting").unwrap(), expected);
    assert_eq!(with("SENTINEL_CACHE_TTL", " ").unwrap(), expected);
}

#[test]
fn a_duration_is_seconds_or_has_a_unit() {
    for (text, millis) in [
        ("120", 120_000),
        ("0.5", 500),
        ("2m", 120_000),
        ("2M\n", 120_000),
        ("1m 5s", 65_000),
        ("0", 0),
    ] {
        assert_eq!(
            with("SENTINEL_CACHE_TTL", text)
                .unwrap()
                .cache_ttl
                .as_millis(),
            millis,
            "{text}"
        );
    }
}

#[test]
fn a_missing_or_bad_variable_is_named() {
    let bad_ttls =
        ["-1", "soon", "NaN", "inf", "1e99", "0,5"].map(|ttl| ("SENTINEL_CACHE_TTL", ttl));
    for (name, value) in bad_ttls
        .into_iter()
        .chain(REQUIRED.map(|(name, _)| (name, "")))
        .chain([
            ("SENTINEL_URL", "localhost:9003"),
            ("SENTINEL_URL", "https://user:hush@example.com"),
            ("SENTINEL_DIRECTORY_URL", "https://example.com?hush"),
            ("SENTINEL_SERVICE_NAME", "My Service"),
            ("SENTINEL_SERVICE_KEY", "sk_hush\nsk_hush"),
            ("SENTINEL_RETRIES", "-1"),
            ("SENTINEL_BATCHING", "maybe"),
            ("SENTINEL_IDP_AUDIENCE", "only one of three"),
        ])
    {
        let error = with(name, value).unwrap_err().to_string();
        assert!(error.contains(name) && !error.contains("hush"), "{error}");
    }
}

/// Users keep files like this one, so it must open unchanged for good.
const EVERY_SETTING: &str = r#"
    url = "https://internal.example.com"
    service_name = "docs"
    service_key = "sk_hush"
    directory_url = "https://example.com"
    ca_file = "ca.pem"
    timeout = 1.5
    deadline = "4s"
    retries = 1
    backoff = "20ms"
    batching = false
    cache_ttl = 120
    cache_capacity = 500
    cache_settle_time = "1m"
    redis_url = "rediss://:hush@redis.example.com"
    redis_ca_file = "redis.pem"
    issuer = "https://example.com"
    idp_jwks_url = "https://idp.example.com/keys"
    idp_audience = "client"
    idp_issuer = "https://idp.example.com"
"#;

#[test]
fn every_setting_is_read_from_a_file_and_from_the_environment() {
    let mut expected = Config::new("https://internal.example.com", "docs", "sk_hush");
    expected.directory_url = Some("https://example.com".into());
    expected.ca_file = Some("ca.pem".into());
    expected.retry.timeout = Duration::from_millis(1500);
    expected.retry.deadline = Duration::from_secs(4);
    expected.retry.retries = 1;
    expected.retry.backoff = Duration::from_millis(20);
    expected.batching = false;
    expected.cache_ttl = Duration::from_secs(120);
    expected.cache_capacity = 500;
    expected.cache_settle_time = Duration::from_secs(60);
    expected.redis_url = Some("rediss://:hush@redis.example.com".into());
    expected.redis_ca_file = Some("redis.pem".into());
    expected.issuer = Some("https://example.com".into());
    let idp = "https://idp.example.com";
    expected.identity_provider = Some(IdentityProvider::new(format!("{idp}/keys"), "client", idp));

    assert_eq!(toml::from_str::<Config>(EVERY_SETTING).unwrap(), expected);
    let vars = EVERY_SETTING
        .lines()
        .filter_map(|line| line.trim().split_once(" = "));
    let vars = vars.map(|(k, v)| {
        (
            format!("SENTINEL_{}", k.to_uppercase()),
            v.trim_matches('"'),
        )
    });
    assert_eq!(Config::from_vars(vars).unwrap(), expected);
    assert!(!format!("{expected:?}").contains("hush"));
}

#[test]
fn a_missing_bad_or_misspelt_field_is_named() {
    for (name, value, expected) in [
        ("service_key", json!(null), "service_key is not set"),
        ("cache_ttl", json!(-1), "cache_ttl must be seconds"),
        (
            "cache_ttl",
            json!({ "secs": 1 }),
            "cache_ttl must be one value",
        ),
        (
            "cache_tll",
            json!(120),
            "unknown setting \"cache_tll\"; the settings are: ",
        ),
    ] {
        let mut file =
            json!({ "url": "http://localhost", "service_name": "docs", "service_key": "k" });
        file[name] = value;
        let error = serde_json::from_value::<Config>(file)
            .unwrap_err()
            .to_string();
        assert!(error.starts_with(expected), "{error}");
    }
}

#[test]
fn a_redis_url_is_never_ignored() {
    let config = with("SENTINEL_REDIS_URL", "redis://127.0.0.1:1").unwrap();
    match config
        .into_builder()
        .cache_ttl(Duration::from_secs(1))
        .build()
    {
        Ok(sentinel) => assert!(cfg!(feature = "redis") && !sentinel.is_caching()),
        Err(error) => {
            assert!(!cfg!(feature = "redis") && error.detail().contains("feature `redis`"))
        }
    }
}

/// JSON with this setting and with those that it needs beside it.
fn json_with(name: &str, value: &str) -> String {
    let others = [
        ("url", "http://localhost"),
        ("service_name", "docs"),
        ("service_key", "k"),
        ("idp_jwks_url", "https://idp/keys"),
        ("idp_issuer", "i"),
        ("idp_audience", "a"),
    ];

    let mut json = format!(r#"{{"{name}": {value}"#);
    for (other, value) in others.into_iter().filter(|(other, _)| *other != name) {
        json += &format!(r#", "{other}": "{value}""#);
    }
    json + "}"
}

fn from_json(name: &str, value: &str) -> Result<Config, String> {
    serde_json::from_str(&json_with(name, value)).map_err(|error| error.to_string())
}

#[test]
fn quotes_that_an_env_file_leaves_are_ignored_for_every_setting() {
    let expected: Config = toml::from_str(EVERY_SETTING).unwrap();

    for quote in ['"', '\''] {
        let settings = EVERY_SETTING
            .lines()
            .filter_map(|line| line.trim().split_once(" = "));
        let vars = settings.map(|(name, value)| {
            let name = format!("SENTINEL_{}", name.to_uppercase());
            (name, format!("{quote}{}{quote}\r", value.trim_matches('"')))
        });
        assert_eq!(Config::from_vars(vars).unwrap(), expected);
    }

    assert_eq!(with("SENTINEL_ISSUER", r#""""#).unwrap().issuer, None);
    assert_eq!(
        with("SENTINEL_ISSUER", "\"a").unwrap().issuer.unwrap(),
        "\"a"
    );
}

#[test]
fn text_that_arrives_as_a_number_is_exact_or_refused() {
    for digits in ["12345", "12345678901234567890"] {
        assert_eq!(
            from_json("service_key", digits)
                .unwrap()
                .service_key
                .expose(),
            digits
        );
    }

    for name in ["service_key", "idp_audience"] {
        for number in ["1.10", "1e3", "123456789012345678901234567890"] {
            let error = from_json(name, number).unwrap_err();
            assert!(
                error.starts_with(name) && error.contains("quote it"),
                "{error}"
            );
        }
    }
}

#[test]
fn duar_variables_are_read_without_a_sentinel_url_and_never_mixed() {
    let duar = [
        ("DUAR_URL", "https://duar"),
        ("DUAR_SERVICE_NAME", "wiki"),
        ("DUAR_SERVICE_KEY", "sk_duar"),
    ];
    let ignored = [
        ("SENTINEL_URL", " "),
        ("SENTINEL_SERVICE_KEY", "sk_other"),
        ("SENTINEL_CACHE_TTL", "5"),
    ];

    let only_duar = Config::from_vars(duar.into_iter().chain(ignored)).unwrap();
    assert_eq!(only_duar, Config::new("https://duar", "wiki", "sk_duar"));

    let both = Config::from_vars(duar.into_iter().chain(REQUIRED)).unwrap();
    assert_eq!(both, Config::from_vars(REQUIRED).unwrap());

    for (vars, missing) in [
        (
            [duar[0], duar[1], REQUIRED[2]],
            "DUAR_SERVICE_KEY is not set",
        ),
        (
            [REQUIRED[0], REQUIRED[1], duar[2]],
            "SENTINEL_SERVICE_KEY is not set",
        ),
    ] {
        assert_eq!(Config::from_vars(vars).unwrap_err().detail(), missing);
    }
}

#[test]
fn a_list_is_an_array_in_a_file_and_has_commas_in_a_variable() {
    let audiences = |config: Config| {
        let provider = config.identity_provider.unwrap();
        [vec![provider.audience], provider.other_audiences].concat()
    };
    let from_variable = |value| {
        let provider = [
            ("SENTINEL_IDP_JWKS_URL", "https://idp"),
            ("SENTINEL_IDP_ISSUER", "i"),
            ("SENTINEL_IDP_AUDIENCE", value),
        ];
        audiences(Config::from_vars(REQUIRED.into_iter().chain(provider)).unwrap())
    };

    for value in [
        "web,mobile",
        " web, mobile,",
        r#""web,mobile""#,
        r#""web", "mobile""#,
        r#"["web", "mobile"]"#,
    ] {
        assert_eq!(from_variable(value), ["web", "mobile"], "{value}");
    }
    assert_eq!(from_variable(r#"["a,b"]"#), ["a,b"]);

    assert_eq!(
        audiences(from_json("idp_audience", r#"["web", "mobile"]"#).unwrap()),
        ["web", "mobile"]
    );
    assert_eq!(
        audiences(from_json("idp_audience", r#""a,b""#).unwrap()),
        ["a,b"]
    );
}

#[test]
fn the_load_and_workspace_settings_are_read() {
    let id = WorkspaceId::from(Uuid::max());

    assert!(!with("SENTINEL_CHECK_BY_LIST", "off").unwrap().check_by_list);
    assert_eq!(
        with("SENTINEL_MAX_IN_FLIGHT", "500").unwrap().max_in_flight,
        500
    );
    let allowed = with("SENTINEL_ALLOWED_WORKSPACES", &id.to_string()).unwrap();
    assert_eq!(allowed.allowed_workspaces, Some(vec![id]));

    for bad in ["acme", ",", "[]"] {
        let error = with("SENTINEL_ALLOWED_WORKSPACES", bad).unwrap_err();
        assert!(
            error.detail().starts_with("SENTINEL_ALLOWED_WORKSPACES"),
            "{error}"
        );
    }
    let none = with("SENTINEL_MAX_IN_FLIGHT", "0")
        .unwrap()
        .into_builder()
        .build();
    assert!(none.unwrap_err().detail().contains("max_in_flight"));
}

/// The feature `arbitrary-precision` runs this with serde_json's other way of reading numbers.
#[test]
fn a_fraction_in_json_is_a_duration() {
    let text =
        r#"{"url": "http://h", "service_name": "docs", "service_key": "k", "cache_ttl": 0.5}"#;

    let from_text: Config = serde_json::from_str(text).unwrap();
    let from_value: Config = serde_json::from_value(text.parse().unwrap()).unwrap();

    assert_eq!(from_text.cache_ttl, Duration::from_millis(500));
    assert_eq!(from_value, from_text);
}

fn from_file(contents: impl AsRef<[u8]>, vars: &[(&str, &str)]) -> Result<Config> {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("settings");
    std::fs::write(&path, contents).unwrap();
    Config::from_file_and_vars(path, vars.iter().copied())
}

const FILE: &str =
    "url = 'https://example.com'\nservice_name = 'docs'\ncache_ttl = 60\nretries = 7\n";
const KEY: (&str, &str) = ("SENTINEL_SERVICE_KEY", "sk_hush");

#[test]
fn variables_go_on_top_of_a_file_in_any_format_and_encoding() {
    let json = json!({ "url": "https://example.com", "service_name": "docs", "cache_ttl": 60, "retries": 7 });
    let windows = format!("\u{feff}{}", FILE.replace('\n', "\r\n"));
    let utf16 = Vec::from_iter(windows.encode_utf16().flat_map(u16::to_le_bytes));

    let mut expected = Config::new("https://example.com", "docs", "sk_hush");
    expected.cache_ttl = Duration::from_secs(120);
    expected.retry.retries = 7;
    expected.auto_resolve = Some("google".into());

    for contents in [FILE.into(), json.to_string().into(), windows.into(), utf16] {
        let vars = [
            KEY,
            ("SENTINEL_CACHE_TTL", "2m"),
            ("SENTINEL_RETRIES", ""),
            ("SENTINEL_AUTO_RESOLVE", "google"),
        ];
        assert_eq!(from_file(contents, &vars).unwrap(), expected);
    }
}

#[test]
fn a_mistake_is_named_where_it_was_made_and_no_line_is_quoted() {
    let with_line = |line| format!("{FILE}{line}");

    for (contents, vars, expected) in [
        (with_line(""), vec![], "SENTINEL_SERVICE_KEY is not set"),
        (
            with_line("timeout = 'soon'"),
            vec![KEY],
            "settings: timeout must be",
        ),
        (
            with_line("timeout = 1"),
            vec![KEY, ("SENTINEL_TIMEOUT", "soon")],
            "SENTINEL_TIMEOUT must be",
        ),
        (
            with_line("timout = 1"),
            vec![KEY],
            "unknown setting \"timout\"",
        ),
        (
            with_line("auto_resolve = true"),
            vec![KEY],
            "auto_resolve: give the provider's name",
        ),
        (with_line("service_key = sk_hush"), vec![], "at line 5"),
        (
            "// hush\n{}".into(),
            vec![],
            "cannot start with a `//` comment",
        ),
        (r#"{"service_key": sk_hush}"#.into(), vec![], "at line 1"),
    ] {
        let problem = from_file(contents, &vars).unwrap_err().to_string();
        assert!(
            problem.contains(expected) && !problem.contains("hush"),
            "{problem}"
        );
    }
}

#[test]
fn a_restriction_under_the_prefix_that_is_not_read_is_an_error() {
    let workspace = Uuid::nil().to_string();

    for (read, other) in [("DUAR", "SENTINEL"), ("SENTINEL", "DUAR")] {
        for name in ["ALLOWED_WORKSPACES", "ISSUER", "IDP_AUDIENCE"] {
            let mut vars = vec![
                (format!("{read}_URL"), "https://example.com"),
                (format!("{read}_SERVICE_NAME"), "docs"),
                (format!("{read}_SERVICE_KEY"), "sk_test"),
                (format!("{other}_{name}"), &workspace),
            ];
            let error = Config::from_vars(vars.clone()).unwrap_err();
            assert!(
                error.detail().contains(&format!("name it {read}_{name}")),
                "{error}"
            );

            // With a URL of its own, the other prefix is another server's.
            vars.push((format!("{other}_URL"), "https://other.example.com"));
            assert_eq!(Config::from_vars(vars).is_ok(), read == "SENTINEL");
        }
    }
}

#[test]
fn a_file_that_is_nested_too_deeply_is_an_error() {
    let key = ["k"; 70].join(".");
    let text = format!(
        "a = {}1{}",
        format!("{{{key} = ").repeat(70),
        "}".repeat(70)
    );
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, &text).unwrap();

    let of_settings = Config::from_file_and_vars(&file, [("", ""); 0]).unwrap_err();
    let of_world = sentinel_mock::MockBackend::from_world(&text).unwrap_err();

    for error in [of_settings, of_world] {
        assert!(error.detail().contains("levels deep"), "{error}");
    }
}

/// Reads JSON that gives a setting twice, from a file and through `Deserialize`.
fn given_twice(name: &str, first: &str, second: &str) -> [Result<Config, String>; 2] {
    let json = json_with(name, &format!(r#"{first}, "{name}": {second}"#));

    [
        from_file(&json, &[]).map_err(|error| error.to_string()),
        serde_json::from_str(&json).map_err(|error| error.to_string()),
    ]
}

const ONE_WORKSPACE: &str = r#"["bbbbbbbb-0000-4000-8000-000000000001"]"#;

#[test]
fn a_setting_with_two_different_values_is_named_and_neither_is_quoted() {
    let another_workspace = ONE_WORKSPACE.replace("01", "02");

    for (name, first, second) in [
        ("allowed_workspaces", ONE_WORKSPACE, &*another_workspace),
        ("allowed_workspaces", ONE_WORKSPACE, "null"),
        ("allowed_workspaces", r#""""#, ONE_WORKSPACE),
        ("resource_types", r#"["a", "b"]"#, r#"["a"]"#),
        ("service_key", r#""sk_hush_1""#, r#""sk_hush_2""#),
        ("issuer", r#""hush""#, "null"),
        ("cache_ttl", "60", "0.5"),
        ("retries", "1", "2"),
        ("batching", "true", "false"),
    ] {
        for result in given_twice(name, first, second) {
            let error = result.unwrap_err();
            let expected = format!("{name} is given more than once, with different values");

            assert!(error.contains(&expected), "{error}");
            assert!(!error.contains("hush"), "{error}");
        }
    }
}

#[test]
fn a_setting_may_be_repeated_in_any_spelling_of_the_same_value() {
    let in_upper_case = ONE_WORKSPACE.to_uppercase();

    for (name, first, second) in [
        ("allowed_workspaces", ONE_WORKSPACE, ONE_WORKSPACE),
        ("allowed_workspaces", ONE_WORKSPACE, &*in_upper_case),
        ("resource_types", r#"["a", "b"]"#, r#"["b", "a"]"#),
        ("resource_types", r#""a""#, r#"["a"]"#),
        ("service_key", r#""sk_hush""#, r#"" sk_hush ""#),
        ("issuer", r#""""#, "null"),
        ("cache_ttl", "120", r#""2m""#),
        ("batching", "false", r#""off""#),
    ] {
        let expected = given_twice(name, second, second);

        assert!(expected[0].is_ok(), "{expected:?}");
        assert_eq!(given_twice(name, first, second), expected);
    }
}

#[test]
fn a_setting_that_toml_has_twice_is_named() {
    let error = from_file(format!("{FILE}retries = 8"), &[KEY]).unwrap_err();

    let expected = "duplicate key \"retries\" at line 5";
    assert!(error.detail().contains(expected), "{error}");
}

#[test]
fn a_file_of_countless_tables_is_refused_before_they_are_built() {
    for item in ["{a=1},", "[[1]],", "{a.a.a.a=1},"] {
        let text = format!("{FILE}issuer = [{}]", item.repeat(60_000));

        let error = from_file(text, &[KEY]).unwrap_err();
        assert!(error.detail().contains("tables or lists"), "{error}");
    }
}

#[test]
fn a_variable_replaces_a_bad_value_in_the_file() {
    let contents = format!("{FILE}timeout = 'soon'\nallowed_workspaces = ''");
    let vars = [
        KEY,
        ("SENTINEL_TIMEOUT", "1"),
        ("SENTINEL_ALLOWED_WORKSPACES", ONE_WORKSPACE),
    ];

    let config = from_file(contents, &vars).unwrap();
    assert_eq!(config.retry.timeout, Duration::from_secs(1));
    assert_eq!(config.allowed_workspaces.unwrap().len(), 1);
}

fn assert_refused(outcome: Result<impl std::fmt::Debug>, expected: &str) {
    let error = outcome.unwrap_err();

    assert!(matches!(error, Error::Config { .. }), "{error:?}");
    assert!(error.detail().contains(expected), "{error}");
    assert!(!format!("{error:?}").contains("hush"), "{error:?}");
}

#[test]
fn a_blank_allowed_workspaces_is_an_error_unless_the_file_has_a_list() {
    let name = "SENTINEL_ALLOWED_WORKSPACES";

    for blank in ["", " \r", "\"\""] {
        assert_refused(with(name, blank), &format!("{name} is empty; list"));

        let listed = format!("{FILE}allowed_workspaces = {ONE_WORKSPACE}");
        let config = from_file(listed, &[KEY, (name, blank)]).unwrap();
        assert_eq!(config.allowed_workspaces.unwrap().len(), 1);
    }

    for blank in [r#""""#, "null"] {
        let json = json_with("allowed_workspaces", blank);

        assert_refused(from_file(&json, &[]), "allowed_workspaces is empty");
        assert!(serde_json::from_str::<Config>(&json).is_err());
    }
}

#[test]
fn a_misspelt_allowed_workspaces_is_an_error_and_other_names_are_not() {
    for name in [
        "SENTINEL_ALLOWED_WORKSPACE",
        "SENTINEL_ALOWED_WORKSPCAES",
        "SENTINEL_WORKSPACE_ALLOWLIST",
        "SENTINAL_ALLOWED_WORKSPACES",
        "sentinel_allowed_workspaces",
        "\u{feff}SENTINEL_ALLOWED_WORKSPACES",
        "DUAR_ALLOWED_WORKSPACE",
        "SENTINELALLOWED_WORKSPACES",
        "SENTINEL-ALLOWED-WORKSPACES",
        "_SENTINEL_ALLOWED_WORKSPACES",
        "export SENTINEL_ALLOWED_WORKSPACES",
    ] {
        let cure = "name it SENTINEL_ALLOWED_WORKSPACES";
        assert_refused(with(name, "hush"), cure);

        let wider = format!("{FILE}allowed_workspaces = {ONE_WORKSPACE}");
        assert_refused(from_file(wider, &[KEY, (name, "hush")]), cure);

        let both = [(name, "x"), ("SENTINEL_ALLOWED_WORKSPACES", ONE_WORKSPACE)];
        Config::from_vars(REQUIRED.into_iter().chain(both)).unwrap();
    }

    for name in [
        "SENTINEL_USER",
        "SENTINEL_WORKSPACE_ID",
        "SENTINEL_ALLOWED_HOSTS",
        "CHAT_ALLOWED_WORKSPACES",
        "ALLOWED_WORKSPACES",
    ] {
        assert_eq!(with(name, "x").unwrap().allowed_workspaces, None);
    }
    with("SENTINEL_ALLOW_WORKSPACE_CREATION", "True").unwrap();
}

#[test]
fn allowed_workspaces_under_the_other_prefix_is_an_error_if_both_name_one_url() {
    let with_url = |url| {
        let duar = [
            ("DUAR_URL", url),
            ("DUAR_ALLOWED_WORKSPACES", ONE_WORKSPACE),
        ];
        Config::from_vars(REQUIRED.into_iter().chain(duar))
    };

    for url in [REQUIRED[0].1, "'HTTPS://Example.com:443/sentinel/'"] {
        assert_refused(with_url(url), "name it SENTINEL_ALLOWED_WORKSPACES");
    }
    let of_another_server = with_url("https://example.com/staging").unwrap();
    assert_eq!(of_another_server.allowed_workspaces, None);
}

/// Every setting's name, as the error for an unknown one lists them.
fn setting_names() -> Vec<String> {
    let error = from_file("unknown = 1", &[]).unwrap_err();
    let (_, names) = error.detail().split_once("the settings are: ").unwrap();

    names.split(", ").map(String::from).collect()
}

/// Builds a client in authz mode, with this setting in a variable.
fn start_with(setting: &str, value: &str) -> Result<Sentinel> {
    let name = format!("SENTINEL_{}", setting.to_uppercase());
    let config = from_file(json_with("retries", "1"), &[(&name, value)])?;

    config.into_builder().build()
}

#[test]
fn the_manual_has_a_row_for_every_setting() {
    let manual = include_str!("../../docs/configuration.md");
    let (_, table) = manual.split_once("| Setting |").unwrap();
    let rows = table.lines().skip(2).take_while(|row| !row.is_empty());

    let mut documented = Vec::from_iter(rows.map(|row| row.split('`').nth(1).unwrap()));
    let mut names = setting_names();
    documented.sort();
    names.sort();
    assert_eq!(documented, names);
}

#[test]
fn a_value_that_holds_another_variable_is_an_error() {
    for setting in setting_names() {
        for joined in [
            "2mSENTINEL_SERVICE_KEY=sk_hush",
            "https://example.comSENTINEL_ALLOWED_WORKSPACES=hush",
            "\"google\"export DUAR_REDIS_URL=redis://:hush@host",
        ] {
            let expected = format!("{} holds the variable", setting.to_uppercase());
            assert_refused(start_with(&setting, joined), &expected);
        }
    }

    let in_a_file = json_with("idp_audience", r#"["a", "bSENTINEL_ISSUER=hush"]"#);
    assert_refused(from_file(in_a_file, &[]), "idp_audience holds the variable");
}

#[test]
fn allowed_workspaces_on_the_line_of_any_other_variable_is_an_error() {
    for name in ["RUST_LOG", "SENTINEL_USER"] {
        let outcome = with(name, "hushSENTINEL_ALLOWED_WORKSPACES=hush");
        assert_refused(outcome, "put that on a line of its own");
    }

    let spaced = "hush SENTINEL_ALLOWED_WORKSPACES=hush";
    assert_refused(with("SENTINEL_USER", spaced), "a line of its own");

    for value in ["", "\"hush\"", "A hush"] {
        let joined = format!("{value}SENTINEL_ALLOWED_WORKSPACES=hush");
        assert_refused(with("TITLE", &joined), "a line of its own");
    }
}

#[test]
fn another_programs_variable_may_speak_of_ours() {
    for text in [
        "Set SENTINEL_ALLOWED_WORKSPACES=x in staging",
        "Restrict staging\n\nSENTINEL_ALLOWED_WORKSPACES=x",
        "Set `SENTINEL_ALLOWED_WORKSPACES=x` in staging",
        "env SENTINEL_CACHE_TTL=2m docs",
    ] {
        with("CI_COMMIT_MESSAGE", text).unwrap();
    }
}

#[test]
fn a_flag_is_no_providers_name_in_code_either() {
    let builder = Sentinel::in_process(sentinel_mock::MockBackend::new());

    assert_refused(builder.auto_resolve("true").build(), "give the provider's");
}

#[test]
fn no_error_repeats_a_refused_value_or_a_path_that_cannot_be_read() {
    let mut refused = 0;

    for setting in setting_names() {
        for value in ["1 HUSH hush", "hush\nhush", "https://me:hush@host?hush"] {
            let in_a_list = json_with(&setting, &json!([value, 1.5]).to_string());
            let from_a_list = from_file(in_a_list, &[]).map(drop);

            for outcome in [start_with(&setting, value).map(drop), from_a_list] {
                let Err(error) = outcome else { continue };
                let text = format!("{error:?}").to_lowercase();

                assert!(text.contains(&setting) && !text.contains("hush"), "{text}");
                refused += 1;
            }
        }
    }
    assert!(refused > 120, "{refused}");

    let twice_encoded = json!(r#"{"service_key": "hush"}"#).to_string();
    let error = serde_json::from_str::<Config>(&twice_encoded).unwrap_err();
    assert!(!error.to_string().contains("hush"), "{error}");
    assert_refused(from_file(r#"{"service_key=hush": 1}"#, &[]), "unknown");

    let missing = Config::from_file_and_vars("hush.toml", REQUIRED);
    assert_refused(missing, "the settings file cannot be read");
    assert_refused(start_with("ca_file", "hush.pem"), "ca_file cannot be read");

    let in_code = |name| Sentinel::builder("http://localhost", name, "k");
    assert_refused(in_code("hush!").build(), "service_name must match");
    let types = in_code("docs").resource_types(["hush!"]);
    assert_refused(types.build(), "resource_types must match");
}

#[test]
fn a_claim_that_no_token_could_match_is_an_error_at_the_start() {
    for (value, problem) in [
        ("https://hush # production", "must not hold a # comment"),
        ("\"hush\"\t#production", "must not hold a # comment"),
        ("# hush", "must not hold a # comment"),
        ("https://hush\n.example.com", "must be on one line"),
        ("https://${hush}/auth", "holds a placeholder"),
        ("$(hush)", "holds a placeholder"),
        ("{{ .Values.hush }}", "holds a placeholder"),
        ("<no value>", "holds a placeholder"),
    ] {
        let builder = || Sentinel::builder("http://localhost", "docs", "k");
        let provider = || IdentityProvider::new("https://idp/keys", "a", "i");
        let with_provider = |provider| builder().identity_provider(provider);

        for (setting, in_code) in [
            ("issuer", builder().issuer(value)),
            ("idp_issuer", with_provider(provider().or_issuer(value))),
            ("idp_audience", with_provider(provider().or_audience(value))),
        ] {
            let variable = format!("{} {problem}", setting.to_uppercase());

            assert_refused(start_with(setting, value), &variable);
            assert_refused(in_code.build(), &format!("{setting} {problem}"));
        }
    }

    let blank = Sentinel::builder("http://localhost", "docs", "k").issuer(" ");
    assert_refused(blank.build(), "issuer is empty");
    assert_refused(start_with("issuer", "https://a hush"), "no space");
    start_with("idp_audience", "My App, api://app#1,\n$web").unwrap();
    start_with("idp_issuer", "My Company").unwrap();
}
