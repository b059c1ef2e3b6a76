-- Several consoles on one database, and single sign-on.

-- The consoles that run now, or did until a crash. Each start makes a new key pair, by which the
-- others know it.
create table consoles (
    number integer primary key,
    public_key bytea not null,
    host text not null,
    data_folder text not null,
    address text not null,
    version text not null,
    -- The process id of its session on this server.
    session integer not null default pg_backend_pid(),
    seen_at timestamptz not null default now()
);

-- The console that leads, by its public key. Each new holder begins a new term.
create table lease (
    singleton boolean primary key default true check (singleton),
    term integer not null default 0,
    holder bytea,
    expires_at timestamptz not null default now()
);
insert into lease default values;

-- Such a user is known by the provider's word alone, and never has a password.
alter table users
    add sso_issuer text,
    add sso_subject text,
    add unique (sso_issuer, sso_subject);
