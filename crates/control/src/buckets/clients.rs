//! The clients and frameworks that have a snippet, and the releases that each has been run with.
//!
//! In a template, a line that starts with `login|` is only for the shared port, and one that
//! starts with `open|` only for a bucket's own.

pub(crate) struct ClientLibrary {
    /// Its word in a URL and on the command line.
    pub key: &'static str,
    pub library: &'static str,
    /// The library that has no way of its own to log in, if that is so.
    pub lacks_login: Option<&'static str>,
    /// `end2end/` runs the snippet with these, and holds this list to the truth.
    pub tested_with: &'static [&'static str],
    /// Releases that the tests do not install. Clear the list when the template changes, or run
    /// the snippet with them again, on both ports.
    pub tried_with: &'static [&'static str],
    pub template: &'static str,
}

macro_rules! template {
    ($($part:literal),+) => {
        concat!($(include_str!(concat!("snippets/", $part, ".txt"))),+)
    };
}

const fn client(key: &'static str, library: &'static str, template: &'static str) -> ClientLibrary {
    ClientLibrary { key, library, lacks_login: None, tested_with: &[], tried_with: &[], template }
}

pub(crate) static CLIENTS: [ClientLibrary; 12] = [
    ClientLibrary {
        lacks_login: Some("pymemcache"),
        tested_with: &["pymemcache 4.0.0"],
        ..client("python", "pymemcache", template!("python"))
    },
    ClientLibrary {
        tested_with: &["php-memcached 3.2.0"],
        tried_with: &["php-memcached 3.3.0"],
        ..client("php", "php-memcached", template!("php"))
    },
    ClientLibrary {
        tested_with: &["spymemcached 2.12.3"],
        ..client("java", "spymemcached", template!("java"))
    },
    client("csharp", "EnyimMemcachedCore", template!("csharp")),
    ClientLibrary { tested_with: &["memjs 1.3.2"], ..client("node", "memjs", template!("node")) },
    ClientLibrary { tried_with: &["mc 3.0.3"], ..client("go", "memcachier/mc", template!("go")) },
    ClientLibrary {
        lacks_login: Some("Dalli 5"),
        tested_with: &["Dalli 3.0.6"],
        tried_with: &["Dalli 4.3.3", "Dalli 5.0.6"],
        ..client("ruby", "Dalli", template!("ruby-head", "dalli-login", "ruby"))
    },
    ClientLibrary {
        tried_with: &["memdeck-client 0.1.0"],
        ..client("rust", "memdeck-client", template!("rust"))
    },
    ClientLibrary {
        lacks_login: Some("Django's stock backend"),
        tested_with: &["Django 5.2.20", "pymemcache 4.0.0"],
        tried_with: &["Django 6.1.4"],
        ..client("django", "pymemcache", template!("django"))
    },
    ClientLibrary {
        lacks_login: Some("Dalli 5"),
        tested_with: &["Active Support 6.1.7", "Dalli 3.0.6"],
        tried_with: &["Active Support 8.1.3.1 on Dalli 5.0.6"],
        ..client("rails", "Dalli", template!("rails-head", "dalli-login", "rails"))
    },
    ClientLibrary {
        tested_with: &["Illuminate Cache 8.83.26", "php-memcached 3.2.0"],
        tried_with: &["Illuminate Cache 12.67.0"],
        ..client("laravel", "php-memcached", template!("laravel"))
    },
    ClientLibrary {
        tested_with: &["php-memcached 3.2.0"],
        tried_with: &["php-memcached 3.3.0"],
        ..client("php-sessions", "php-memcached", template!("php-sessions"))
    },
];
