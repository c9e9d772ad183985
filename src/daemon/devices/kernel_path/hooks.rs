//! Decides which tc programs to attach and to detach.

use dpillar_datapath::kernel::{Hook, Wiring};

/// One hook of one device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place {
    pub hook: Hook,
    /// The device's interface index.
    pub index: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HookChange {
    Attach(Place),
    Detach(Place),
}

/// The places that need a tc program.
pub fn wanted(wiring: Wiring) -> Vec<Place> {
    let nics = wiring.nics.map(|index| (Hook::NicIngress, index));
    let places = nics.into_iter().chain([(Hook::HostEgress, wiring.host)]);
    let places = places.filter(|&(_, index)| index != 0);
    places.map(|(hook, index)| Place { hook, index }).collect()
}

/// The changes that lead from the `attached` tc programs to the `wanted` ones. `lost` are those
/// of the attached that the kernel has removed.
///
/// Detaching comes first, since a lost filter's successor has its priority, and would be removed in
/// its place.
pub fn changes(attached: &[Place], lost: &[Place], wanted: &[Place]) -> Vec<HookChange> {
    let stays = |it: &Place| attached.contains(it) && wanted.contains(it) && !lost.contains(it);
    let old = attached.iter().copied().filter(|place| !stays(place));
    let new = wanted.iter().copied().filter(|place| !stays(place));
    let detachments = old.map(HookChange::Detach);
    detachments.chain(new.map(HookChange::Attach)).collect()
}

#[test]
fn the_programs_follow_the_devices_and_a_working_one_is_never_detached() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut attached = Vec::new();
    for _ in 0..1000 {
        let wanted = wanted(Wiring {
            nics: [rng.u32(0..3), rng.choice([0, 3, 4]).unwrap()],
            host: rng.choice([0, 5, 6]).unwrap(),
        });
        let lost = Vec::from_iter(attached.iter().copied().filter(|_| rng.u8(..4) == 0));
        for change in changes(&attached, &lost, &wanted) {
            match change {
                HookChange::Attach(place) => {
                    assert!(place.index != 0 && !attached.contains(&place));
                    attached.push(place);
                }
                HookChange::Detach(place) => {
                    assert!(lost.contains(&place) || !wanted.contains(&place));
                    attached.retain(|other| *other != place);
                }
            }
        }
        assert_eq!(attached.len(), wanted.len());
        assert!(wanted.iter().all(|place| attached.contains(place)));
        assert_eq!(changes(&attached, &[], &wanted), []);
    }
}
