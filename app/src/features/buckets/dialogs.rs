//! Editing, flushing and deleting a bucket, and replacing its secret.

use super::data::{BucketForm, following, hit_ratio, ops};
use super::form::{BucketPreset, networks, own_port, secret, with_secret};
use super::{actions, adoption, moves::MoveEstimate};
use crate::features::{memory, prelude::*};

const GRACE_SECONDS: [u64; 5] = [300, 3600, 86_400, 7 * 86_400, 30 * 86_400];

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
    let dialog =
        BucketPreset::of(&bucket, data).fields(Dialog::new(format!("Edit {}", bucket.name)));
    let (estimate, figures) = (MoveEstimate::new(&bucket, data), impact(&bucket));
    let (earlier, reviewed) = (bucket.clone(), estimate.clone());
    let costs = |field: &str| matches!(field, "copies" | "cluster" | "tenant");
    let dialog = dialog.preview("Review", PreviewWhen::IfChanged, costs, async move |values| {
        let (mut blocks, recopied) = (Vec::new(), values.changed("copies"));
        if recopied && values.changed("tenant") {
            let warning = "Changing the copies together with the tenant flushes the bucket: reads miss until the application fills it again.";
            blocks.push(Block::Callout(Tone::Warning, warning.to_owned()));
        } else if recopied || values.changed("cluster") {
            blocks.extend(reviewed.review(&values)?);
        }
        if values.changed("tenant") {
            blocks.extend(transfer(&earlier, &values.text("tenant"), recopied));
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
            cluster: values.if_changed("cluster", values.text("cluster")),
            protected: values.if_changed("protected", values.flag("protected")),
            ..BucketChange::default()
        };
        let mut bucket = latest.try_get_untracked().unwrap_or_else(|| bucket.clone());
        bucket.usage = estimate.usage_after(bucket.usage, &values)?.unwrap_or(bucket.usage);
        save_or_ask(&bucket, change).await
    })
}

pub fn give_port(bucket: Bucket, free_port: Option<u16>) -> Dialog {
    Dialog::new(format!("Give {} a port", bucket.name))
        .field(own_port(free_port))
        .half(networks(&bucket.networks))
        .action("Save", async move |values| {
            let change = BucketChange {
                port: Some(values.optional_number("port")?),
                networks: Some(values.list("networks")),
                ..BucketChange::default()
            };
            save(&bucket, change).await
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
        None => save(bucket, change).await,
    }
}

async fn save(bucket: &Bucket, change: BucketChange) -> Result<Followup, Problem> {
    let name: &str = &bucket.name;
    let moves: bool = (change.copies.is_some() || change.cluster.is_some()) && !flushes(&change);
    let saved = actions::change_bucket(name.to_owned(), change).await?;
    let done = format!("Saved the bucket {name}.");
    let followup = match saved.bucket.operation_id {
        id @ Some(_) if moves => Followup::applied(done, &saved.applied).go_to(following(name, id)),
        // A change that undoes a running move needs no operation either.
        None if moves && bucket.usage.items > 0 && bucket.operation_id.is_none() => {
            Followup::warning(format!(
                "{done} Its keys could not be moved, so it was flushed. Its events say why."
            ))
        }
        _ => Followup::applied(done, &saved.applied),
    };
    Ok(match saved.secret {
        Some(new) => followup.then(secret(name, &new)),
        None => followup,
    })
}

fn flushes(change: &BucketChange) -> bool {
    change.flush.is_some() || (change.tenant.is_some() && change.copies.is_some())
}

/// What to confirm first, if `change` lowers the quota below what the bucket holds.
fn shrink(bucket: &Bucket, change: &BucketChange) -> Option<Dialog> {
    let lower = |quota_mb: &u64| (1..bucket.quota_mb).contains(quota_mb);
    let quota_mb = u64::try_from(change.quota_mb?).ok().filter(lower)?;
    let excess = bucket.usage.excess(quota_mb);
    // A flush takes it all, and that has been said.
    if excess.bytes == 0 || flushes(change) {
        return None;
    }
    let (name, bucket, change) = (&bucket.name, bucket.clone(), change.clone());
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
    Some(dialog.action("Lower quota", async move |_| save(&bucket, change.clone()).await))
}

fn impact(bucket: &Bucket) -> Vec<(&'static str, String)> {
    let mut figures = vec![
        ("Its traffic now", or_unknown(ops(bucket), format::rate)),
        ("Its hit ratio now", or_unknown(hit_ratio(bucket), format::percent)),
    ];
    match bucket.adoption.as_ref().filter(|_| bucket.is_on_old_servers()) {
        Some(adoption) => figures.push(("On its old servers", adoption::found(adoption))),
        None => figures.extend(memory::figures(bucket.usage)),
    }
    figures
}

pub fn flush(bucket: Bucket) -> Dialog {
    let done = format!("Flushed the bucket {}.", bucket.name);
    let dialog = Dialog::new(format!("Flush {}?", bucket.name));
    let dialog = match &bucket.adoption {
        None => dialog.text("Every key in this bucket is gone at once, and reads miss until the application fills it again. No other bucket is touched."),
        Some(adoption) if !adoption::lists_all(adoption) => {
            return Dialog::new(format!("{} cannot be flushed yet", bucket.name))
                .text("An old server cannot list all its keys, so they cannot be deleted there. Finish the adoption first.");
        }
        Some(adoption) => dialog
            .text("Every key in this bucket goes, and reads miss until the application fills it again.")
            .warning(format!(
                "It deletes {} from the old servers, one by one. Clients that go straight to those servers lose them too.",
                adoption::which_keys(adoption)
            )),
    };
    dialog
        .figures(impact(&bucket))
        .confirm("Flush bucket", done, move || actions::flush_bucket(bucket.name.clone()))
}

pub fn delete(bucket: Bucket) -> Dialog {
    if bucket.protected {
        return Dialog::new(format!("{} is protected", bucket.name))
            .text("To delete it, first choose Edit and turn off “Protect from deletion”.");
    }
    let effect: &str = match bucket.adoption {
        None => {
            "Its keys, its secret and its charts are gone for good, and its clients' connections close."
        }
        Some(_) => {
            "The adopted keys stay on the old servers, for the clients that go straight there. Its secret, its charts and what its own nodes hold are gone for good, and its clients' connections close."
        }
    };
    Dialog::new(format!("Delete {}?", bucket.name))
        .text(effect)
        .figures(impact(&bucket))
        .confirm_name(&bucket.name)
        .action("Delete bucket", async move |_| {
            let applied = actions::delete_bucket(bucket.name.clone()).await?;
            let followup =
                Followup::applied(format!("Deleted the bucket {}.", bucket.name), &applied);
            Ok(followup.go_to(routes::BUCKETS.within(&bucket.cluster)))
        })
}

pub fn rotate(bucket: Bucket) -> Dialog {
    let choice = |it: u64| Choice::new(it.to_string(), format!("In {}", format::duration(it)));
    let choices = Choice::after_blank("At once", GRACE_SECONDS.map(choice).into());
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
