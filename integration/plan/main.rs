//! `plan`, `route --svg`, `completions` and `man`, through the binary. No privilege is needed.

mod again;
mod diagram;
mod directory;
mod inputs;
mod manual;
mod rack;
mod sizes;
mod special_files;
mod testbed;
mod workdir;
