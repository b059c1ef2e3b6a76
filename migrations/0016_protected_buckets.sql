-- A protected bucket cannot be deleted.
alter table buckets add protected boolean not null default false;
