//! Throttling and cancelling an operation.

use super::actions;
use crate::features::prelude::*;

pub fn throttle(operation: Operation) -> Dialog {
    let left = operation.copied.keys_total.saturating_sub(operation.copied.keys_done);
    Dialog::new("Throttle this operation")
        .figures(vec![
            ("Rate now", or_unknown(operation.rate, format::rate)),
            ("Keys left", format::count(left)),
        ])
        .field(operation_status::throttle_field(operation.keys_per_second))
        .action("Set throttle", async move |values| {
            let keys_per_second = values.optional_number("keys_per_second")?;
            actions::throttle_operation(operation.id, Throttle { keys_per_second }).await?;
            Ok(Outcome::done(match keys_per_second {
                Some(most) => format!(
                    "It now copies at most {} a second.",
                    format::plural(most as usize, "key")
                ),
                None => "Lifted the throttle.".to_owned(),
            }))
        })
}

pub fn cancel(operation: Operation) -> Dialog {
    Dialog::new("Cancel this operation?")
        .text("The nodes keep the shares that they had before it, with the keys that they hold. Nodes that it was adding leave the cluster, and those that it was to remove stay.")
        .figures(vec![
            ("Operation", operation.summary.clone()),
            ("Progress", format::percent(operation.progress)),
            ("Keys copied", format::count(operation.copied.keys_done)),
        ])
        .destructive()
        .dismissal("Let it run")
        .action("Cancel operation", async move |_| {
            actions::cancel_operation(operation.id).await?;
            Ok(Outcome::done(format!("Cancelled: {}.", operation.summary)))
        })
}
