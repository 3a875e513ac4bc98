//! Who belongs to a network.
//!
//! Every member holds the whole [`Roster`], a set of signed [`Statement`]s that merge in any order
//! to the same result. Admins sign admissions, revocations and the [`Charter`], and each node signs
//! where it is. A [`Token`] lets its bearer ask one admin for an admission.

pub(crate) mod addresses;
mod admission;
mod charter;
mod roster;
mod statement;
mod token;

pub use admission::{
    Admin, AdminError, Application, Founding, Grant, Invite, Refusal, Verdict, found,
};
pub use charter::{Charter, MAX_FULL_MESH, Routing};
pub use roster::{Clash, MAX_MEMBERS, Member, Rejection, Roster};
pub use statement::{Admission, Fact, MAX_CONTACTS, Presence, Revocation, Statement, check_name};
pub use token::{Token, TokenError};

#[cfg(test)]
mod tests;
