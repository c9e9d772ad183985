//! Holds the Rust structures to those that the programs were compiled with, which the object file
//! describes in the BPF Type Format (BTF).

use std::mem::offset_of;

use btfparse::{Integer32Value, Offset, Readable, TypeInformation, TypeVariant};
use dpillar_forwarding::DropReason;
use dpillar_forwarding::counters::{Histogram, LinkCounters, PacketsAndBytes, PortCounters};
use dpillar_forwarding::sources::SourceSlot;
use object::{Object, ObjectSection};

use super::*;
use crate::kernel::programs::OBJECT;

/// The name, the offset and the size of a field.
type Field = (String, usize, usize);

/// The object's `.BTF` section.
struct Section(&'static [u8]);

/// Asserts that a Rust structure has the size and the fields of a C structure. A field that is
/// missing from the list fails too, since C has it.
macro_rules! assert_same {
    ($btf:expr, $rust:ty = $c:literal: $($field:ident)+) => {
        let fields = vec![$((
            stringify!($field).trim_start_matches('_').to_owned(),
            offset_of!($rust, $field),
            size_of_field(|it: &$rust| &it.$field),
        )),+];
        assert_eq!((size_of::<$rust>(), fields), structure($btf, $c), "struct {}", $c);
    };
}

impl Readable for Section {
    fn read(&self, offset: u64, buffer: &mut [u8]) -> btfparse::Result<()> {
        buffer.copy_from_slice(&self.0[offset as usize..][..buffer.len()]);
        Ok(())
    }
}

fn btf() -> TypeInformation {
    let object = object::File::parse(OBJECT).unwrap();
    let section = object.section_by_name(".BTF").unwrap();
    TypeInformation::new(&Section(section.data().unwrap())).unwrap()
}

fn size_of_field<S, F>(_: fn(&S) -> &F) -> usize {
    size_of::<F>()
}

fn named(btf: &TypeInformation, name: &str) -> TypeVariant {
    let found = btf.id_of(name).and_then(|id| btf.from_id(id));
    found.unwrap_or_else(|| panic!("the object has no type {name}"))
}

/// The size and the fields of a C structure.
fn structure(btf: &TypeInformation, name: &str) -> (usize, Vec<Field>) {
    let TypeVariant::Struct(structure) = named(btf, name) else {
        panic!("{name} is no structure");
    };
    let fields = structure.member_list().iter().map(|member| {
        let Offset::ByteOffset(offset) = member.offset() else {
            panic!("{name} has a bit field");
        };
        let size = btf.size_of(member.tid()).unwrap();
        (member.name().unwrap(), offset as usize, size)
    });
    (*structure.size(), fields.collect())
}

/// The names and values of a C enumeration.
fn enumeration(btf: &TypeInformation, name: &str) -> Vec<(String, u32)> {
    let TypeVariant::Enum(enumeration) = named(btf, name) else {
        panic!("{name} is no enumeration");
    };
    let values = enumeration
        .named_value_list()
        .iter()
        .map(|it| match it.value {
            Integer32Value::Signed(value) => (it.name.clone(), value as u32),
            Integer32Value::Unsigned(value) => (it.name.clone(), value),
        });
    values.collect()
}

#[test]
fn the_shared_memory_is_laid_out_as_in_the_programs() {
    let btf = &btf();
    assert_same!(btf, SharedMemory = "shared":
        lease_until current_fib colour counts_flows fabric devices xdp_tests bounds _fragments
        flows detours fibs);
    assert_same!(btf, FlowSlot = "flow_slot": key bytes order);
    assert_same!(btf, FabricConstants = "fabric":
        k m rows servers me column row digit_bits digits reciprocal weights ethertype timed
        prefixes);
    assert_same!(btf, FabricPrefix = "prefix": network mask enabled);
    assert_same!(btf, Devices = "devices": nics host xdp_works);
    assert_same!(btf, XdpTestRequest = "xdp_test": trigger frame);
    assert_same!(btf, KernelFib = "fib":
        generation routing damaged drained table_mask retired digits_past_retired frontier macs
        fabric_addresses neighbors foldings table);
    assert_same!(btf, Frontier = "frontier":
        last_row partial position value full_columns last_column fastest_digit);
    assert_same!(btf, TableSlot = "slot": key seats);
    assert_same!(btf, Holders = "holders": nearest_count nearest by_tag);
}

#[test]
fn the_counters_are_laid_out_as_in_the_programs() {
    let btf = &btf();
    assert_same!(btf, CpuCounters = "cpu_counters": counters xdp_sent _until_sample _since_sample);
    assert_same!(btf, Counters = "counters":
        roles drops route_time hop_time path_hops ports icmp_errors fragmented turns lanes links
        sources);
    assert_same!(btf, SourceSlot = "source_slot": bytes server);
    assert_same!(btf, PortCounters = "port_counters":
        received sent depth transit_depth wait marked refusals hidden_refusals);
    assert_same!(btf, LinkCounters = "link_counters": sent received);
    assert_same!(btf, PacketsAndBytes = "traffic": packets bytes);
    assert_same!(btf, Histogram = "histogram": buckets sum);
}

#[test]
fn the_programs_number_the_drop_reasons_as_the_daemon_does() {
    let values = enumeration(&btf(), "drop_reason");
    let [no_drop, reasons @ .., count] = &values[..] else {
        panic!("too few values in {values:?}");
    };
    assert_eq!(*no_drop, ("NO_DROP".into(), u32::MAX));
    assert_eq!(
        *count,
        ("DROP_REASONS".into(), DropReason::ALL.len() as u32)
    );
    assert!(!reasons.is_empty());
    for (name, number) in reasons {
        let label = DropReason::ALL[*number as usize].label();
        assert_eq!(*name, format!("DROP_{}", label.to_uppercase()));
    }
}

#[test]
fn the_programs_number_the_routings_as_the_daemon_does() {
    let ours = [
        ("MIN_ECMP", MIN_ECMP),
        ("MIN", MIN),
        ("SP", SP),
        ("SP_ANTICLOCKWISE", SP_ANTICLOCKWISE),
    ];
    let ours = ours.map(|(name, value)| (name.to_owned(), value));
    assert_eq!(enumeration(&btf(), "routing"), ours);
}
