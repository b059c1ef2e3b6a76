//! The server functions of buckets.

use crate::{action::actions, features::prelude::*};

actions! {
    Caller { control, actor, .. } =>

    "create-bucket" fn create_bucket(bucket: NewBucket) -> BucketLogin {
        control.buckets.create(&actor, bucket).await
    }

    "change-bucket" fn change_bucket(name: String, change: BucketChange) -> ChangedBucket {
        control.buckets.update(&actor, &name, change).await
    }

    "flush-bucket" fn flush_bucket(name: String) -> Applied {
        control.buckets.flush(&actor, &name).await
    }

    "delete-bucket" fn delete_bucket(name: String) -> Applied {
        control.buckets.delete(&actor, &name).await
    }

    "rotate-secret" fn rotate_secret(name: String, rotation: Rotation) -> BucketLogin {
        control.buckets.rotate_secret(&actor, &name, rotation).await
    }

    "end-grace" fn end_grace(name: String) -> Applied {
        control.buckets.end_grace(&actor, &name).await
    }
}
