-- Gateways, and measured traffic.
--
-- Each sample is written twice: to its second (step 1) and added into its minute (step 60).
-- Every column is a sum, levels included, so rows add up across time; a level's mean is its sum
-- over the seconds measured. Null is a figure that the node does not give.

create table gateways (
    id text primary key,
    identity jsonb not null,
    acknowledged bigint not null,
    in_contact boolean not null,
    stopped boolean not null,
    last_contact_at timestamptz not null
);

-- How far each run of a gateway has been counted, so that a repeated report adds nothing.
create table gateway_runs (
    gateway_id text not null,
    run bigint not null,
    last_sequence bigint not null,
    reported_at timestamptz not null default now(),
    primary key (gateway_id, run)
);

create table node_samples (
    step integer not null,
    node_id bigint not null,
    at timestamptz not null,
    cluster_id bigint not null,
    seconds integer not null,
    gets bigint,
    hits bigint,
    misses bigint,
    sets bigint,
    updates bigint,
    deletes bigint,
    evictions bigint,
    bytes_in bigint,
    bytes_out bigint,
    items bigint,
    bytes bigint,
    limit_bytes bigint,
    connections bigint,
    primary key (step, node_id, at)
);
create index node_samples_at on node_samples (step, at);

-- An idle bucket has no rows. `reported_seconds` tells its zeros from gaps.
create table bucket_samples (
    step integer not null,
    bucket_id bigint not null,
    at timestamptz not null,
    hits bigint not null,
    misses bigint not null,
    sets bigint not null,
    updates bigint not null,
    deletes bigint not null,
    errors bigint not null,
    bytes_in bigint not null,
    bytes_out bigint not null,
    connections bigint not null,
    primary key (step, bucket_id, at)
);
create index bucket_samples_at on bucket_samples (step, at);

-- The seconds that at least one gateway has reported.
create table reported_seconds (
    step integer not null,
    at timestamptz not null,
    seconds integer not null,
    primary key (step, at)
);

-- The commands with which gateways keep copies in step. They are taken off the nodes' samples when
-- those are read, as they are no application's traffic.
create table copy_samples (
    step integer not null,
    node_id bigint not null,
    at timestamptz not null,
    own_hits bigint not null,
    own_misses bigint not null,
    own_sets bigint not null,
    own_deletes bigint not null,
    primary key (step, node_id, at)
);
create index copy_samples_at on copy_samples (step, at);
