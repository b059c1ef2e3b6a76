-- Clusters, nodes, tenants and buckets, and the log of what happened to them.

-- Every change of configuration locks this row first, so changes happen one at a time.
create table installation (
    singleton boolean primary key default true check (singleton),
    id text not null default gen_random_uuid()::text,
    snapshot_version bigint not null default 1,
    last_epoch bigint not null default 0
);
insert into installation default values;

create table clusters (
    id bigint generated always as identity primary key,
    name text not null,
    discovery_port integer unique,
    nodes_version bigint not null default 1,
    auto_failover boolean not null default true,
    down_after_seconds integer not null default 5
);
create unique index clusters_name on clusters (lower(name));
insert into clusters (name) values ('default');

create table nodes (
    id bigint generated always as identity primary key,
    cluster_id bigint not null references clusters,
    address text not null unique,
    name text not null,
    -- The zone and weight that were asked for, and those that the slot maps follow, which are null
    -- until the node has joined.
    zone text,
    weight integer not null check (weight > 0),
    placement jsonb,
    down boolean not null default false,
    -- A node that is failed over has no slots. One that is kept out waits for an operator.
    failed_over boolean not null default false,
    kept_out boolean not null default false,
    -- Outages in a row, none of them long after the one before.
    outages integer not null default 0,
    last_outage_at timestamptz,
    rejoins_at timestamptz,
    color integer not null,
    tls boolean not null,
    tls_ca text,
    -- Encrypted with the key file, which is not in the database.
    sealed_login bytea,
    memory_limit_mb bigint,
    -- What the node last said of itself. `incarnation` changes when it restarts.
    incarnation text,
    facts jsonb not null,
    settings jsonb,
    problem text,
    created_at timestamptz not null default now()
);
create unique index nodes_name on nodes (cluster_id, lower(name));

create table slot_maps (
    cluster_id bigint not null references clusters on delete cascade,
    copies integer not null,
    runs jsonb not null,
    primary key (cluster_id, copies)
);

create table operations (
    id bigint generated always as identity primary key,
    cluster_id bigint not null references clusters on delete cascade,
    kind text not null,
    summary text not null,
    state text not null default 'running',
    phase text default 'queued',
    -- Counts returns to the queue. Work on an earlier attempt can store nothing.
    attempt integer not null default 0,
    joining bigint[] not null,
    leaving bigint[] not null,
    placements jsonb not null,
    keys_per_second integer,
    flows jsonb not null default '[]',
    copied jsonb,
    -- What has been copied for good, and so is not copied again after a restart.
    checkpoint jsonb,
    rate double precision,
    problem text,
    created_at timestamptz not null default now(),
    started_at timestamptz,
    finished_at timestamptz
);
create index operations_of_cluster on operations (cluster_id, id);
create index operations_running on operations (cluster_id) where state = 'running';

create table tenants (
    id bigint generated always as identity primary key,
    name text not null,
    quota_mb bigint check (quota_mb > 0),
    created_at timestamptz not null default now()
);
create unique index tenants_name on tenants (lower(name));
insert into tenants (name) values ('default');

create table buckets (
    id bigint generated always as identity primary key,
    name text not null unique,
    cluster_id bigint not null references clusters,
    tenant_id bigint not null references tenants,
    application text not null,
    quota_mb bigint not null check (quota_mb > 0),
    copies integer not null default 1,
    port integer unique,
    networks text[] not null,
    anonymous boolean not null,
    token bigint not null unique,
    -- A delayed flush: the token that takes over, and when.
    next_token bigint,
    flush_at timestamptz,
    secret_hash text not null,
    old_secret_hash text,
    old_secret_expires_at timestamptz,
    created_at timestamptz not null default now()
);
create unique index buckets_name on buckets (lower(name));
create unique index buckets_anonymous on buckets (anonymous) where anonymous;
create index buckets_cluster on buckets (cluster_id);
create index buckets_tenant on buckets (tenant_id);

-- Data under these tokens is this installation's garbage, and no one else's.
create table retired_tokens (
    token bigint primary key,
    cluster_id bigint not null references clusters on delete cascade,
    retired_at timestamptz not null default now()
);

-- Subjects are named, not referenced, so that an entry outlives them.
create table events (
    id bigint generated always as identity primary key,
    at timestamptz not null default now(),
    actor text,
    kind text not null,
    severity text not null,
    cluster text,
    subject text not null,
    message text not null
);
create index events_subject on events (subject, id);
create index events_at on events (at);
