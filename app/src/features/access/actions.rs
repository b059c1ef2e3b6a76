//! The server functions of users, tokens and one's own account.

use crate::{action::actions, features::prelude::*};

actions! {
    Caller { control, actor, .. } =>

    "create-token" fn create_token(token: NewToken) -> IssuedToken {
        control.tokens.create(&actor, token).await
    }

    "revoke-token" fn revoke_token(id: TokenId) -> () {
        control.tokens.revoke(&actor, id).await
    }

    "invite-user" fn invite_user(user: NewUser) -> Invitation {
        control.users.invite(&actor, user).await
    }

    "renew-invitation" fn renew_invitation(name: String) -> Invitation {
        control.users.renew_invitation(&actor, &name).await
    }

    "change-user" fn change_user(name: String, change: UserChange) -> () {
        control.users.update(&actor, &name, change).await.map(drop)
    }

    "delete-user" fn delete_user(name: String) -> () {
        control.users.delete(&actor, &name).await
    }

    "sign-out-user" fn sign_out_user(name: String) -> () {
        control.users.sign_out(&actor, &name).await
    }
}

actions! {
    Caller { control, actor, login } =>

    "change-password" fn change_password(current: Secret, new: Secret) -> () {
        control.logins.change_password(&actor, &current, &new, &login).await
    }
}
