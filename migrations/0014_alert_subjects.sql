-- Rules, alerts and silences belong to their subject and not to its name. Alerts say how they ended.

-- Null for a rule that watches each subject. Nodes of several clusters can share a name.
alter table alert_rules add subject_ids bigint[];
update alert_rules set subject_ids = case threshold->>'scope'
        when 'node' then array(select id from nodes where name = threshold->>'subject' order by id)
        when 'bucket' then array(select id from buckets where name = threshold->>'subject')
        else array(select id from clusters where name = threshold->>'subject') end
where threshold->>'subject' is not null;

alter table alerts
    -- The id of the bucket or cluster that `subject` names. Else 0.
    add subject_id bigint not null default 0,
    -- The threshold or the number of copies that it last fell short of.
    add breached jsonb,
    add note text,
    add no_data_since timestamptz,
    add recovered boolean,
    -- The worst severity that it was sent with, which tells the channels that know of it.
    add announced_severity text;
update alerts set subject_id = b.id from buckets b
where subject_kind = 'bucket' and subject = b.name and b.created_at <= fired_at and kind <> 'bucket-deleted';
update alerts set subject_id = c.id from clusters c where subject_kind = 'cluster' and subject = c.name;
update alerts set breached = jsonb_build_object('threshold', r.threshold) from alert_rules r
where r.id = rule_id and r.threshold is not null and resolved_at is null;
update alerts set announced_severity = severity where announced and resolved_at is null;

alter table alert_silences
    add id bigint generated always as identity unique,
    add subject_kind text,
    add subject_id bigint not null default 0,
    add silenced_by text,
    drop constraint alert_silences_pkey,
    add primary key (rule_id, subject, subject_id);
update alert_silences s set subject_kind = a.subject_kind, subject_id = a.subject_id
from (select distinct on (rule_id, subject) * from alerts order by rule_id, subject, id desc) as a
where (a.rule_id, a.subject) = (s.rule_id, s.subject);
delete from alert_silences where subject_kind is null;
alter table alert_silences alter subject_kind set not null;

-- Set for a mail that is left to be sent to only these of its channel's recipients.
alter table alert_outbox add recipients text[];

create function subject_is_gone(kind text, subject text, subject_id bigint) returns boolean
language sql stable as $$
    select case $1
        when 'node' then not exists (select from nodes where id::text = $2)
        when 'bucket' then not exists (select from buckets where id = $3)
        when 'cluster' then not exists (select from clusters where id = $3)
        else false end
$$;
