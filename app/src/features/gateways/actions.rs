//! The server functions of gateways.

use crate::{action::actions, features::prelude::*};

actions! {
    Caller { control, actor, .. } =>

    "forget-gateway" fn forget_gateway(id: String) -> () {
        control.gateways.forget(&actor, &id).await
    }
}
