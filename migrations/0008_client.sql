-- Notifications, and the figures of cached names.

alter table buckets add notifications boolean not null default false;

-- Clients report these counts, and numeric lets no sum of them overflow.
create table cached_name_samples (
    step integer not null,
    bucket_id bigint not null references buckets on delete cascade,
    at timestamptz not null,
    name text not null,
    local_hits numeric not null,
    hits numeric not null,
    misses numeric not null,
    load_us numeric not null,
    primary key (bucket_id, step, at, name)
);
create index cached_name_samples_at on cached_name_samples (step, at);
