//! Plans a fabric: chooses its shape, and generates the files that it takes to build it.
//!
//! [`PlanRequest::execute`] is the whole of `dpillar plan` but its arguments and its report. Files
//! are generated in memory, and only `directory.rs`, `key.rs` and `rack_file.rs` write. A file in this table uses
//! only those below it.
//!
//! | file | holds |
//! |---|---|
//! | `request.rs` | The steps from the user's choices to a written directory |
//! | `choices.rs` | [`PlanRequest`], and where each choice that it leaves out comes from |
//! | `directory.rs` | Writing the files, and removing those of the earlier plan |
//! | `key.rs` | Keeping, copying or generating the secret keys |
//! | `edits.rs` | Carrying the operator's edits over to the new files |
//! | `changes.rs` | What a plan changes in the earlier one, and what to warn of |
//! | `earlier.rs` | The plan that is being replaced, and its choices |
//! | `manifest.rs` | The list of the files that a plan wrote |
//! | `files.rs` | Which files a plan consists of, the playbook `rollout.yaml` among them |
//! | `testbed/` | A Docker Compose project in place of a rack |
//! | `diagram/` | The wiring diagram |
//! | `lists.rs` | The cabling list, parts count, hosts file, Prometheus targets and Ansible inventory |
//! | `plan.rs` | [`Plan`], its checks, and each server's configuration |
//! | `rack_file.rs` | Finding the operator's `rack.yaml`, and its template |
//! | `shape.rs` | Choosing n and k, and which servers exist |
//! | `parts.rs` | The servers, switches and cables that a rack takes, and by which two differ |
//! | `paths.rs` | Where a plan keeps its files, and reading one of them |
//! | `error.rs` | The limits on a plan, and the reasons for refusing one |

mod changes;
mod choices;
pub mod diagram;
mod directory;
mod earlier;
mod edits;
mod error;
mod files;
mod key;
mod lists;
mod manifest;
pub mod parts;
mod paths;
mod plan;
mod rack_file;
mod request;
pub mod shape;
mod testbed;

pub use choices::{PlanRequest, PrefixOrOff};
pub use error::Error;
pub use lists::target_list;
pub use plan::{Plan, default_addressing, fitting_ipv4};
pub use request::{WrittenFile, WrittenPlan};
