-- A gateway token with a bucket is a routing token: it serves that bucket alone.
alter table tokens add bucket_id bigint references buckets on delete cascade;
create index tokens_bucket on tokens (bucket_id) where bucket_id is not null;
