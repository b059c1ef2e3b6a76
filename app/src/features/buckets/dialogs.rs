//! Creating, editing, flushing and deleting a bucket, and replacing its secret.

use memdeck_model::{connecting::SECRET_VARIABLE, copies::Copies};

use super::actions;
use super::data::{BucketForm, copies, hit_ratio, ops};
use crate::features::{memory, prelude::*};

const GRACE_SECONDS: [u64; 5] = [300, 3600, 86_400, 7 * 86_400, 30 * 86_400];

/// How much `bucket`, or a new one, may ask for.
fn quota_hint(bucket: Option<&Bucket>, data: &Loaded<BucketForm>) -> String {
    let own_mb = bucket.map_or(0, |bucket| bucket.quota_mb);
    let left = |total: u64, allocated: u64| (total + own_mb).saturating_sub(allocated).max(own_mb);
    let tenant = data.tenant.as_ref().and_then(|it| Some(left(it.quota_mb?, it.allocated_mb)));
    match (&data.cluster, tenant) {
        (Some(it), _) => {
            let fits = it.fitting_mb.map(|mb| (mb + own_mb).saturating_sub(it.allocated_mb));
            let fits = fits.map(|mb| format!("About {mb} MB fit without evictions. "));
            let outside = it.outside_mb.filter(|mb| *mb > 0);
            let outside = outside.map(|mb| format!("Unmanaged keys take {mb} MB. "));
            let allowed = match it.overcommit {
                true => "The cluster allows overcommit.".to_owned(),
                false => format!("At most {} MB are allowed.", left(it.usable_mb, it.allocated_mb)),
            };
            [fits, outside, Some(allowed)].into_iter().flatten().collect()
        }
        (None, Some(room_mb)) => format!("Your tenant has room for {room_mb} MB."),
        (None, None) => "Over it, the bucket loses its least recently used items.".to_owned(),
    }
}

fn own_port(port: Option<u16>) -> Field {
    Field::number("port", "Own port", port.map(u64::from))
        .placeholder("None")
        .hint("Whoever reaches it on a gateway needs no login. Empty is none.")
        .half()
}

fn networks(bucket: Option<&Bucket>) -> Field {
    Field::text("networks", "Networks")
        .value(bucket.map(|bucket| bucket.networks.join(", ")).unwrap_or_default())
        .placeholder("Any")
        .hint("Who may use its own port, such as 10.0.0.0/8, 192.168.1.7.")
}

/// The fields that creating and editing share. A tenant's admin gets those that they may set.
fn with_settings(dialog: Dialog, bucket: Option<&Bucket>, data: &Loaded<BucketForm>) -> Dialog {
    let quota = Field::number("quota_mb", "Quota in MB", bucket.map(|bucket| bucket.quota_mb))
        .hint(quota_hint(bucket, data));
    let tenants = Choice::names(&data.tenant_names);
    let in_url = data.route.subject_or(&routes::TENANTS, "tenant").unwrap_or(DEFAULT_NAME);
    let tenant = bucket.map_or(in_url, |bucket| &bucket.tenant);
    let in_url = data.route.subject_or(&routes::APPLICATIONS, "application").unwrap_or_default();
    let application = Field::text("application", "Application")
        .value(bucket.map_or(in_url, |bucket| &bucket.application))
        .placeholder("The bucket's name")
        .hint("A label for the buckets that one application keeps for many tenants.");
    let choices = Copies::CHOICES.map(|count| Choice::new(count.to_string(), copies(count)));
    let copies = Field::choice("copies", "Copies", choices.to_vec())
        .value(bucket.map_or(Copies::ONE, |bucket| bucket.copies).to_string())
        .hint("With two or more, losing a node loses no key. The quota counts every copy.");
    let (port, anonymous) = bucket.map_or((data.free_port, false), |it| (it.port, it.anonymous));
    let networks = networks(bucket);
    let is_protected = bucket.is_some_and(|bucket| bucket.protected);
    let protected = Field::flag("protected", "Protect from deletion", is_protected);
    if data.own_tenant.is_some() {
        let dialog = dialog.field(quota).field(copies).field(application).field(protected);
        return if port.is_some() { dialog.field(networks) } else { dialog };
    }
    let without_login = vec![
        own_port(port),
        networks.half(),
        Field::flag("anonymous", "Serve the shared port's clients that do not log in", anonymous)
            .hint("Only one bucket can. It takes the role from any other."),
    ];
    dialog
        .half(quota)
        .half(Field::choice("tenant", "Tenant", tenants).value(tenant))
        .field(copies)
        .field(application)
        .field(protected)
        .fold("Access without a login", port.is_some() || anonymous, without_login)
}

fn secret(name: &str, secret: &Secret) -> Dialog {
    Dialog::new(format!("The secret of {name}")).secret("Secret", secret).text(format!(
        "On the shared port, clients log in as {name} with this secret. The snippets on the bucket's page read it from {SECRET_VARIABLE}."
    ))
}

fn with_secret(done: &str, login: &BucketLogin) -> Followup {
    let followup = Followup::applied(format!("{done} {}.", login.name), &login.applied);
    followup.then(secret(&login.name, &login.secret))
}

pub fn create(data: &Loaded<BucketForm>) -> Dialog {
    let cluster = data.cluster_name.to_owned();
    let dialog = match &data.cluster_names[..] {
        names @ [_, _, ..] => Dialog::new("Create a bucket")
            .field(Field::name())
            .field(Field::choice("cluster", "Cluster", Choice::names(names))),
        _ => Dialog::new(format!("Create a bucket in {cluster}")).field(Field::name()),
    };
    with_settings(dialog, None, data).action("Create bucket", async move |values| {
        let bucket = NewBucket {
            name: values.parse::<Name>("name")?.to_string(),
            quota_mb: values.number("quota_mb")?,
            tenant: values.optional("tenant"),
            cluster: values.optional("cluster").or_else(|| Some(cluster.clone())),
            application: values.optional("application"),
            port: values.optional_number("port")?,
            networks: Some(values.list("networks")),
            anonymous: Some(values.flag("anonymous")),
            copies: Some(values.parse("copies")?),
            protected: Some(values.flag("protected")),
            ..NewBucket::default()
        };
        let login = actions::create_bucket(bucket).await?;
        Ok(with_secret("Created the bucket", &login).go_to(routes::bucket(login.name)))
    })
}

/// What it means to give `bucket` to `tenant`, and the two choices that go with it.
fn transfer(bucket: &Bucket, tenant: &str, is_flushed_anyway: bool) -> Vec<Block> {
    let old = &bucket.tenant;
    let mut warning = format!(
        "With the present secret, the tenant {old} could still read and change what {tenant} stores. Without a flush, {tenant} could read what {old} has stored."
    );
    if bucket.port.is_some() || bucket.anonymous {
        warning += " The bucket is also open without a login, which a new secret does not end.";
    }
    let rotate = Field::flag("rotate_secret", "Rotate the secret", true)
        .hint("The old one ends at once, and its connections close.");
    let mut blocks = vec![Block::Callout(Tone::Warning, warning), Block::Field(rotate)];
    if !is_flushed_anyway {
        blocks.push(Block::Field(Field::flag("flush", "Flush the bucket", true)));
    }
    blocks
}

pub fn edit(latest: Memo<Bucket>, data: &Loaded<BucketForm>) -> Dialog {
    let bucket = latest.get();
    let dialog = with_settings(Dialog::new(format!("Edit {}", bucket.name)), Some(&bucket), data);
    let (had, figures) = (bucket.copies, impact(&bucket));
    let earlier = bucket.clone();
    let costs = |field: &str| matches!(field, "copies" | "tenant");
    let dialog = dialog.preview("Review", PreviewWhen::IfChanged, costs, async move |values| {
        let (mut blocks, recopied) = (Vec::new(), values.text("copies") != had.to_string());
        if recopied {
            let warning = "Changing the copies flushes the bucket: reads miss until the application fills it again.";
            blocks.push(Block::Callout(Tone::Warning, warning.to_owned()));
        }
        if values.changed("tenant") {
            blocks.extend(transfer(&earlier, &values.text("tenant"), recopied));
        }
        if !blocks.is_empty() {
            blocks.push(Block::Figures(figures.clone()));
        }
        Ok(blocks)
    });
    dialog.action("Save", async move |values| {
        let application = values.optional("application").unwrap_or_else(|| bucket.name.clone());
        // The fields that a tenant's admin is not shown never count as changed.
        let change = BucketChange {
            quota_mb: values.if_changed("quota_mb", values.number("quota_mb")?),
            tenant: values.if_changed("tenant", values.text("tenant")),
            rotate_secret: values.flag("rotate_secret").then_some(true),
            flush: values.flag("flush").then_some(true),
            application: values.if_changed("application", application),
            port: values.if_changed("port", values.optional_number("port")?),
            networks: values.if_changed("networks", values.list("networks")),
            anonymous: values.if_changed("anonymous", values.flag("anonymous")),
            copies: values.if_changed("copies", values.parse("copies")?),
            protected: values.if_changed("protected", values.flag("protected")),
            ..BucketChange::default()
        };
        let bucket = latest.try_get_untracked().unwrap_or_else(|| bucket.clone());
        save_or_ask(&bucket, change).await
    })
}

pub fn give_port(bucket: Bucket, free_port: Option<u16>) -> Dialog {
    Dialog::new(format!("Give {} a port", bucket.name))
        .field(own_port(free_port))
        .half(networks(Some(&bucket)))
        .action("Save", async move |values| {
            let change = BucketChange {
                port: Some(values.optional_number("port")?),
                networks: Some(values.list("networks")),
                ..BucketChange::default()
            };
            save(&bucket.name, change).await
        })
}

/// Sets a quota at once, unless that would evict what the bucket holds.
pub async fn apply_quota(bucket: Bucket, quota_mb: u64) -> Result<Followup, Problem> {
    let change = BucketChange { quota_mb: i64::try_from(quota_mb).ok(), ..BucketChange::default() };
    save_or_ask(&bucket, change).await
}

async fn save_or_ask(bucket: &Bucket, change: BucketChange) -> Result<Followup, Problem> {
    match shrink(bucket, &change) {
        Some(warning) => Ok(Followup::default().then(warning)),
        None => save(&bucket.name, change).await,
    }
}

async fn save(name: &str, change: BucketChange) -> Result<Followup, Problem> {
    let saved = actions::change_bucket(name.to_owned(), change).await?;
    let followup = Followup::applied(format!("Saved the bucket {name}."), &saved.applied);
    Ok(match saved.secret {
        Some(new) => followup.then(secret(name, &new)),
        None => followup,
    })
}

/// What to confirm first, if `change` lowers the quota below what the bucket holds.
fn shrink(bucket: &Bucket, change: &BucketChange) -> Option<Dialog> {
    let lower = |quota_mb: &u64| (1..bucket.quota_mb).contains(quota_mb);
    let quota_mb = u64::try_from(change.quota_mb?).ok().filter(lower)?;
    let excess = bucket.usage.excess(quota_mb);
    // New copies or a new tenant flush it all, and that has been said.
    if excess.bytes == 0 || change.copies.is_some() || change.flush.is_some() {
        return None;
    }
    let (name, change) = (bucket.name.clone(), change.clone());
    let [lost, held] = [excess.items, bucket.usage.items].map(format::count);
    let dialog = Dialog::new(format!("Lower the quota of {name}?"))
        .text("The next sweep evicts its least recently used items, until it fits.")
        .figures(vec![
            ("It holds", format::bytes(bucket.usage.bytes)),
            ("Its new quota", format::megabytes(quota_mb)),
            ("Memory that goes", format!("About {}", format::bytes(excess.bytes))),
            ("Items that go", format!("About {lost} of {held}")),
        ])
        .destructive();
    Some(dialog.action("Lower quota", async move |_| save(&name, change.clone()).await))
}

fn impact(bucket: &Bucket) -> Vec<(&'static str, String)> {
    let mut figures = vec![
        ("Its traffic now", or_unknown(ops(bucket), format::rate)),
        ("Its hit ratio now", or_unknown(hit_ratio(bucket), format::percent)),
    ];
    figures.extend(memory::figures(bucket.usage));
    figures
}

pub fn flush(bucket: Bucket) -> Dialog {
    let done = format!("Flushed the bucket {}.", bucket.name);
    Dialog::new(format!("Flush {}?", bucket.name))
        .text("Every key in this bucket is gone at once, and reads miss until the application fills it again. No other bucket is touched.")
        .figures(impact(&bucket))
        .confirm("Flush bucket", done, move || actions::flush_bucket(bucket.name.clone()))
}

pub fn delete(bucket: Bucket) -> Dialog {
    if bucket.protected {
        return Dialog::new(format!("{} is protected", bucket.name))
            .text("To delete it, first choose Edit and turn off “Protect from deletion”.");
    }
    Dialog::new(format!("Delete {}?", bucket.name))
        .text("Its keys, its secret and its charts are gone for good, and its clients' connections close.")
        .figures(impact(&bucket))
        .confirm_name(&bucket.name)
        .action("Delete bucket", async move |_| {
            let applied = actions::delete_bucket(bucket.name.clone()).await?;
            let followup = Followup::applied(format!("Deleted the bucket {}.", bucket.name), &applied);
            Ok(followup.go_to(routes::BUCKETS.within(&bucket.cluster)))
        })
}

pub fn rotate(bucket: Bucket) -> Dialog {
    let choice = |it: u64| Choice::new(it.to_string(), format!("In {}", format::duration(it)));
    let choices =
        [Choice::new("", "At once")].into_iter().chain(GRACE_SECONDS.map(choice)).collect();
    let grace = Field::choice("grace_seconds", "The old secret ends", choices)
        .hint("When it ends, the connections that logged in with it close.");
    let mut dialog = Dialog::new(format!("Rotate the secret of {}", bucket.name))
        .text("The bucket gets a new secret, and keeps its keys. A grace period gives you time to roll it out.")
        .figures(vec![("Its traffic now", or_unknown(ops(&bucket), format::rate))])
        .field(grace);
    if bucket.old_secret_expires_at.is_some() {
        dialog = dialog.warning("The secret from before the last rotation ends at once.");
    }
    dialog.action("Rotate secret", async move |values| {
        let rotation = Rotation { grace_seconds: values.optional_number("grace_seconds")? };
        let login = actions::rotate_secret(bucket.name.clone(), rotation).await?;
        Ok(with_secret("Rotated the secret of", &login))
    })
}

pub fn end_grace(bucket: Bucket) -> Dialog {
    let done = format!("Revoked the old secret of {}.", bucket.name);
    Dialog::new("End the grace period?")
        .text("The old secret stops working now, and the connections that logged in with it close.")
        .figures(vec![("The bucket's traffic now", or_unknown(ops(&bucket), format::rate))])
        .confirm("Revoke the old secret", done, move || actions::end_grace(bucket.name.clone()))
}
