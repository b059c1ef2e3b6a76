-- Users, their logins, and API tokens. No secret is stored, only hashes.

create table users (
    id bigint generated always as identity primary key,
    name text not null unique,
    role text not null,
    password_hash text not null,
    created_at timestamptz not null default now()
);

create table setup_codes (
    hash text primary key,
    expires_at timestamptz not null
);

create table logins (
    hash text primary key,
    user_id bigint not null references users on delete cascade,
    expires_at timestamptz not null
);

-- A revoked token keeps its row, so that MEMDECK_ADMIN_TOKEN cannot bring it back.
create table tokens (
    id bigint generated always as identity primary key,
    name text not null,
    role text not null,
    hash text not null unique,
    from_environment boolean not null default false,
    created_at timestamptz not null default now(),
    last_used_at timestamptz,
    revoked_at timestamptz
);
create unique index tokens_name on tokens (lower(name)) where revoked_at is null;
