//! The server function that applies proposed quotas.

use memdeck_model::sharing::QuotaChanges;

use crate::{action::actions, features::prelude::*};

actions! {
    Caller { control, actor, .. } =>

    "set-quotas" fn set_quotas(cluster: String, changes: QuotaChanges) -> Applied {
        control.sharing.set_quotas(&actor, &cluster, changes).await
    }
}
