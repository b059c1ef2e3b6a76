//! The server functions of buckets.

use super::data::AdoptionOffer;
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

    "offer-adoption" fn offer_adoption(cluster: String) -> AdoptionOffer {
        let nodes = control.nodes.list(&actor, &cluster).await?.into_iter().map(|node| node.address);
        let hashings = memdeck_hashing::Hashing::all().into_iter().map(|it| (it.to_string(), it.title()));
        Ok(AdoptionOffer { nodes: nodes.collect(), hashings: hashings.collect() })
    }

    "preview-adoption" fn preview_adoption(wanted: NewAdoptionPreview) -> AdoptionPreview {
        control.adoption_previews.preview(&actor, wanted).await
    }

    "take-over" fn start_take_over(name: String, wanted: TakeOver) -> OperationId {
        Ok(control.buckets.take_over(&actor, &name, wanted).await?.operation_id)
    }

    "go-back" fn go_back(name: String) -> OperationId {
        Ok(control.buckets.go_back(&actor, &name).await?.operation_id)
    }

    "finish-adoption" fn end_adoption(name: String, wanted: FinishAdoption) -> OperationId {
        Ok(control.buckets.finish_adoption(&actor, &name, wanted).await?.operation_id)
    }

    "end-grace" fn end_grace(name: String) -> Applied {
        control.buckets.end_grace(&actor, &name).await
    }
}
