-- An alert for a node that turns connections away. A rule of the operator's own may have its name.

insert into alert_rules (kind, name, enabled, severity, for_seconds)
select 'node-connection-limit',
       name || case when lower(name) in (select lower(name) from alert_rules) then ' (built in)' else '' end,
       true, 'error', 10
from (values ('Node out of connections')) as built_in (name);
