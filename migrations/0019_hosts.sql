-- A machine whose agent has joined.
create table hosts (
    id bigint generated always as identity primary key,
    name text not null,
    -- SHA-256 of its agent's credential. Null once that is revoked.
    credential_hash text unique,
    -- Whether a control server is its agent.
    embedded boolean not null default false,
    facts jsonb not null,
    last_contact_at timestamptz,
    created_at timestamptz not null default now()
);
create unique index hosts_name on hosts (lower(name));

-- A managed node has a host, and the order for that host's agent.
alter table nodes
    add host_id bigint references hosts,
    add process jsonb,
    add check ((host_id is null) = (process is null)),
    -- Set from when it begins to give up its slots until it has them back.
    add maintenance boolean not null default false,
    -- Set while gateways hold its requests. Until then it is not judged down.
    add restarting_until timestamptz;
create index nodes_host on nodes (host_id) where host_id is not null;

-- A restart. It takes no turn among its cluster's operations, and starts some of its own.
alter table operations add restart_order jsonb;
create unique index operations_restart on operations (cluster_id)
    where state = 'running' and restart_order is not null;
