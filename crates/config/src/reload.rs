//! What a reload changes in a running configuration.

use crate::Config;

impl Config {
    /// This running configuration, with those settings of `new` that need no restart.
    pub fn with_live_settings(&self, new: &Config) -> Config {
        let old = self;
        let new_if = |can_change: bool| if can_change { new } else { old };
        // Routes name servers and prefixes, so they are valid only with their own file's addressing.
        let same_addressing = new.addressing == old.addressing;
        // A file that also changes the identity may leave the running server out.
        let fits = new.fabric() == old.fabric() && new.members.contains(old.identity);
        Config {
            members: new_if(fits).members.clone(),
            routes: new_if(same_addressing).routes.clone(),
            announce: new_if(same_addressing).announce.clone(),
            routing: new_if(new.routing.works_with(old.routing)).routing,
            hello: new.hello,
            loss: new.loss,
            key_files: new.key_files.clone(),
            accept_unsigned: new.accept_unsigned,
            log_level: new.log_level,
            ..old.clone()
        }
    }

    /// The names of the keys whose values differ.
    pub fn changed_keys(&self, other: &Config) -> Vec<&'static str> {
        let pairs = self.settings().into_iter().zip(other.settings());
        pairs.filter(|(a, b)| a != b).map(|(a, _)| a.0).collect()
    }
}
