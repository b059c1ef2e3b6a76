//! The server functions of applications.

use crate::{action::actions, features::prelude::*};

actions! {
    Caller { control, actor, .. } =>

    "flush-application" fn flush_application(name: String) -> Applied {
        control.buckets.flush_application(&actor, &name).await
    }
}
