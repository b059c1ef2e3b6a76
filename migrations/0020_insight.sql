-- Why gets miss, what keys there are, and where memory earns hits.

-- A family's traffic in the `seconds` from `at`. `figures` are those of `FamilySums::to_stored`. The
-- family '' has the bucket's counted hits and misses. Rows outlive their bucket until they expire.
create table family_samples (
    bucket_id bigint not null,
    -- Whose the bucket was then, as a later tenant must not see these keys' shapes.
    tenant_id bigint not null,
    at timestamptz not null,
    seconds integer not null,
    family text not null,
    figures double precision[] not null
);
create index family_samples_of_bucket on family_samples (bucket_id, at);
create index family_samples_of_whole_bucket on family_samples (bucket_id, at) where family = '';
create index family_samples_by_age on family_samples (seconds, at);

-- What each family held at the last sweep: its name, items, bytes and unread bytes.
create table family_memory (
    bucket_id bigint primary key references buckets on delete cascade,
    tenant_id bigint not null,
    swept_at timestamptz not null,
    families jsonb not null
);

-- The families that a bucket's owner has set.
create table family_patterns (
    bucket_id bigint primary key references buckets on delete cascade,
    patterns text[] not null
);

-- Memory sharing. A bucket that has neither borrowed nor lent has no row.
alter table clusters add column share_memory boolean not null default false;

create table bucket_loans (
    bucket_id bigint primary key references buckets on delete cascade,
    borrowed_mb bigint not null check (borrowed_mb >= 0),
    lent_mb bigint not null check (lent_mb >= 0)
);

-- What a subject's top keys or sizing curve were `at` a time. Rows outlive it until they expire.
create table insight_snapshots (
    kind text not null,
    subject_id bigint not null,
    -- Whose a bucket was then, as a later tenant must not see these keys.
    tenant_id bigint,
    at timestamptz not null,
    expires_at timestamptz not null,
    figures jsonb not null
);
create index insight_snapshots_of_subject on insight_snapshots (kind, subject_id, at);
create index insight_snapshots_by_expiry on insight_snapshots (expires_at);

-- Each finding, from when it was first found until it was last found, in its last words.
create table findings (
    -- A hash of its cluster, what it names, and `since`.
    identity text primary key,
    cluster_id bigint not null,
    since timestamptz not null,
    until timestamptz not null,
    holds boolean not null,
    place bigint not null,
    finding jsonb not null
);
create index findings_by_end on findings (until);
create index findings_holding on findings (cluster_id) where holds;

-- The times in which a control server looked for findings. Outside them, nothing is known.
create table finding_periods (
    id bigint generated always as identity primary key,
    since timestamptz not null,
    until timestamptz not null
);

-- Why a hit ratio fell. While `explaining`, the answer may yet change.
alter table alerts
    add column explaining boolean not null default false,
    add column explanation text,
    add column explained_from timestamptz,
    add column explained_to timestamptz;

-- The nodes whose direct traffic is sampled, each with its last `DirectSample` and why it is failing.
create table direct_sampling (
    node_id bigint primary key references nodes on delete cascade,
    sample jsonb,
    problem text
);
