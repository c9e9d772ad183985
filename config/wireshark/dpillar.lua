-- A Wireshark dissector for DPillar frames. docs/reference/wire-format.md describes them, and how to load this.
-- luacheck: read globals ByteArray Dissector DissectorTable Pref Proto ProtoExpert ProtoField UInt64 base expert
-- luacheck: read globals register_postdissector

local dpillar = Proto("dpillar", "DPillar")

local ETHERTYPE, VERSION, HEADER_LEN, MESSAGE_AT, TAG_LEN, BUCKETS = 0x88b5, 1, 18, 35, 32, 64
local NOBODY, OFF = 0xffffffff, 255
local ETHERNET_LEN, MARK, VLAN, TCP, UDP, SCTP = 14, 0xd2, 0x8100, 6, 17, 132

local TYPES = {
  [1] = "IPv4", [2] = "IPv6", [3] = "Lanes", [16] = "Hello", [17] = "Challenge", [18] = "Answer",
  [19] = "Records", [20] = "Summary", [21] = "Probe", [22] = "Echo",
  [24] = "Pages", [25] = "Page summary", [26] = "Counts", [27] = "Train", [28] = "Link query",
  [29] = "Link report", [30] = "Roster", [31] = "Roster summary", [32] = "Join request", [33] = "Join answer",
}
local LANE_MESSAGES = { "probe", "answer", "report" }
local PORTS = { [0] = "left", "right" }
local ROUTINGS = { [0] = "min-ecmp", "min", "sp", "sp-anticlockwise" }
local SUBJECTS = { "switch", "server" }
local SYMPTOMS = {
  [0] = "well", "silence", "no carrier", "one way", "small MTU", "miswired", "flapping", "drained",
  "findings", "lossy", "black hole", "NIC too small for IPv6",
}
local LOADS = { [0] = "quiet", "busy", "full" }
local SOURCES = { "prefixes", "address", "table", "routes" }
local OTHER_NIC, MEMBERSHIP, ANNOUNCEMENT_DIGEST, NUMBER, FOLDING, ROSTER = 1, 2, 3, 4, 5, 6
local ENTRIES = { [0] = "files", "joining", "joined", "retired", "left to the files" }
local VERDICTS = { [0] = "new", "replacing", "presumed", "recable", "full" }
-- Each type of finding: its name, and then its parts in order.
local FINDINGS = {
  { "wrong switch", "nic", "switch" },
  { "wrong switch or identity", "nic", "switch", "place" },
  { "swapped NICs", "server" },
  { "swapped NICs or wrong identity", "server", "place" },
  { "wrong identity", "server", "place" },
  { "shared identity", "server", "mac", "mac" },
  { "shared MAC address", "nic", "nic", "mac" },
  { "joined switches", "switch", "switch" },
  { "crossed NICs", "nic", "nic" },
  { "wrong setting", "party", "setting", "setting" },
  { "settings differ", "party", "party", "setting", "setting" },
  { "wrong key", "server", "signed" },
  { "keys differ", "server", "server" },
  { "lossy cable", "nic", "loss", "partner", "recovering" },
  { "swapped NICs on several servers", "switch", "seats" },
}
local FINDING_NAMES = {}
for code, finding in ipairs(FINDINGS) do
  FINDING_NAMES[code] = finding[1]
end
local PARTIES = { "server", "MAC address" }
local SETTINGS = { "size", "IPv4 prefix", "IPv6 prefix", "routing" }
local SETTING_FIELDS = {
  { "setting.n", "setting.k" }, { "setting.ipv4", "setting.length" }, { "setting.ipv6", "setting.length" },
  { "setting.routing" },
}

-- Fields by the end of their filter name, and the bytes that those of a fixed size take.
local fields, sizes = {}, {}
local SIZES = { uint8 = 1, uint16 = 2, uint32 = 4, uint64 = 8, bool = 1, ipv4 = 4, ipv6 = 16, ether = 6 }
local function define(kind, name, label, ...)
  fields[name], sizes[name] = ProtoField[kind]("dpillar." .. name, label, ...), SIZES[kind]
end

define("uint8", "version", "Version")
define("uint8", "type", "Type", base.DEC, TYPES)
define("uint8", "flags", "Flags", base.HEX)
define("uint8", "colour", "Colour", base.DEC, nil, 1)
define("uint8", "lane", "Lane")
define("bool", "ordered", "The destination is to restore the order")
define("uint8", "hops", "Hops")
define("uint16", "length", "Payload length")
define("uint32", "flow", "Flow hash", base.HEX)
define("uint32", "src", "Source")
define("uint32", "dst", "Destination")
define("string", "src_name", "Source name")
define("string", "dst_name", "Destination name")
define("bool", "folded", "Folded")
define("bool", "proof", "Proof")
define("uint8", "src_tag", "Source's holder tag")
define("uint8", "dst_tag", "Destination's holder tag")
define("uint64", "session", "Session", base.HEX)
define("uint64", "counter", "Counter")
define("bool", "signed", "Signed", 8, nil, 1)
define("bytes", "tag", "Signature (not verified)")
define("bytes", "unknown", "Fields of a later release")
define("bytes", "padding", "Padding")
define("uint64", "nonce", "Nonce", base.HEX)
define("uint16", "hello.n", "n")
define("uint8", "hello.k", "k")
define("uint8", "hello.port", "Port", base.DEC, PORTS)
define("bool", "hello.leaving", "Leaving", 8, nil, 1)
define("bool", "hello.stub", "Starting or drained", 8, nil, 2)
define("bool", "hello.no_folded_udp", "Wants UDP with the long header", 8, nil, 8)
define("bool", "hello.knows_lanes", "Knows lanes", 8, nil, 16)
define("bool", "hello.open", "Open fabric", 8, nil, 32)
define("uint8", "hello.routing", "Routing", base.DEC, ROUTINGS)
define("uint32", "hello.hold", "Hold time, ms")
define("uint16", "hello.mtu", "MTU")
define("bytes", "hello.reserved", "Reserved")
define("uint64", "hello.digest", "Fault map digest", base.HEX)
define("ipv4", "hello.ipv4", "IPv4 prefix")
define("uint8", "hello.ipv4_length", "IPv4 prefix length")
define("ipv6", "hello.ipv6", "IPv6 prefix")
define("uint8", "hello.ipv6_length", "IPv6 prefix length")
define("string", "hello.offers", "Offers switch ports")
define("string", "hello.reaches", "Reaches switch ports")
define("uint8", "hello.option", "Type", base.DEC,
  { "other NIC", "membership", "announcements", "number", "folding", "roster" })
define("uint64", "hello.route_policy", "Takes folded frames, with the route policy", base.HEX)
define("uint16", "hello.number", "Hellos sent")
define("uint64", "hello.announcement_digest", "Digest of the announcements", base.HEX)
define("uint32", "hello.other_switch", "Switch that the other NIC seems to be on")
define("string", "hello.other_switch_name", "Its name")
define("bool", "hello.other_contested", "Another NIC there claims the same port", 8, nil, 1)
define("uint8", "option_length", "Length")
define("uint8", "record.kind", "Kind", base.DEC, SUBJECTS)
define("uint8", "record.length", "Length")
define("uint32", "record.subject", "Subject")
define("string", "record.subject_name", "Subject name")
define("uint64", "record.sequence", "Sequence number")
define("uint8", "record.symptom", "Symptom", base.DEC, SYMPTOMS)
define("string", "record.of", "Speaks for switch ports")
define("string", "record.reaches", "Which reach switch ports")
define("uint8", "finding", "Type", base.DEC, FINDING_NAMES)
define("uint32", "finding.server", "Server")
define("string", "finding.server_name", "Its name")
define("uint8", "finding.port", "NIC", base.DEC, PORTS)
define("uint32", "finding.switch", "Switch")
define("string", "finding.switch_name", "Its name")
define("uint32", "finding.place", "Cabled as")
define("string", "finding.place_name", "Its name")
define("string", "finding.seats", "The servers' switch ports")
define("ether", "finding.mac", "MAC address")
define("bool", "finding.signed", "It signs its frames", 8, nil, 1)
define("uint32", "finding.partner", "The only neighbour that it was checked with")
define("string", "finding.partner_name", "Its name")
define("bool", "finding.recovering", "Its latest test was clean", 8, nil, 1)
define("uint8", "finding.party", "Known by", base.DEC, PARTIES)
define("uint8", "setting", "Setting", base.DEC, SETTINGS)
define("uint16", "setting.n", "n")
define("uint8", "setting.k", "k")
define("ipv4", "setting.ipv4", "IPv4 prefix")
define("ipv6", "setting.ipv6", "IPv6 prefix")
define("uint8", "setting.length", "Prefix length")
define("uint8", "setting.routing", "Routing", base.DEC, ROUTINGS)
define("uint64", "summary.hash", "Bucket hash", base.HEX)
define("uint32", "probe.id", "Probe")
define("uint8", "probe.limit", "Hop limit")
define("uint8", "echo.hops", "Hops that the probe took")
define("uint8", "echo.arrival", "Port that the probe came in at", base.DEC, PORTS)
define("uint32", "echo.blocked", "Next server, if it could not be reached")
define("string", "echo.blocked_name", "Its name")
define("uint32", "loss.out", "Lost on the way out, per million")
define("uint32", "loss.in", "Lost on the way in, per million")
define("uint8", "counts.colour", "Colour", base.DEC, nil, 1)
define("bool", "counts.incomplete", "The sender's qdisc has dropped some", 8, nil, 2)
define("bool", "counts.fresh_loss", "It has just missed frames", 8, nil, 4)
define("bool", "counts.folded", "Its frames may have been folded", 8, nil, 8)
define("bool", "counts.unfold", "It asks the neighbour to stop folding", 8, nil, 16)
define("uint64", "counts.sent", "Data frames of that colour sent")
define("uint64", "counts.sent_bytes", "Their bytes")
define("uint16", "counts.lost_length", "Mean length of the frames just lost")
define("uint32", "counts.blamed_loss", "Loss blamed on the link, per million")
define("bool", "train.reply", "Reply", 8, nil, 1)
define("uint32", "train.check", "Check")
define("uint32", "train.number", "Train")
define("uint8", "train.position", "Place in the train")
define("uint16", "train.padded_to", "Padded to")
define("uint64", "train.arrived", "Frames of the 16 requests before that arrived", base.HEX)
define("uint8", "train.sending", "Load, sending", base.DEC, LOADS)
define("uint8", "train.receiving", "Load, receiving", base.DEC, LOADS)
define("uint32", "train.burst_loss", "Data lost in bursts, per million")
define("uint32", "links.id", "Query")
define("uint64", "links.sent", "Sent, bit/s")
define("uint64", "links.received", "Received, bit/s")
define("uint8", "links.count", "Links")
define("uint8", "links.port", "Port", base.DEC, PORTS)
define("uint8", "links.seat", "The neighbour's switch port, less one")
define("uint8", "lanes.message", "Message", base.DEC, LANE_MESSAGES)
define("uint32", "lanes.flow", "About the flow", base.HEX)
define("bool", "lanes.fresh", "None of its ordered packets is on its way", 8, nil, 1)
define("uint8", "lanes.lane", "Lane that the probe came by")
define("uint64", "lanes.sent", "Sent at, ns")
define("uint64", "lanes.arrived", "Arrived at, ns")
define("uint32", "lanes.next", "In order up to")
define("uint8", "lanes.count", "Events")
define("uint8", "lanes.event", "Lane that it came by; 128 if lost, 129 if given up")
define("uint32", "lanes.sequence", "TCP sequence number")
define("uint32", "members.servers", "fabric.servers")
define("uint64", "members.digest", "Hash of fabric.absent", base.HEX)
define("uint16", "members.absent_count", "Retired servers")
define("uint32", "members.absent", "Retired server")
define("string", "members.absent_name", "Its name")
define("uint64", "roster.digest", "Digest of the roster", base.HEX)
define("uint8", "roster.count", "Entries")
define("uint8", "roster.kind", "Entry", base.DEC, ENTRIES)
define("uint32", "roster.server", "Server, or the origin of a list")
define("string", "roster.server_name", "Its name")
define("uint64", "roster.sequence", "Sequence number")
define("uint64", "join.token", "Applicant's token", base.HEX)
define("uint32", "join.heard", "Switch that a NIC hears")
define("string", "join.heard_name", "Its name")
define("uint32", "join.place", "Place")
define("string", "join.place_name", "Its name")
define("uint32", "join.listened", "Has listened for, ms")
define("uint8", "join.fellow_count", "Other applicants heard")
define("uint64", "join.fellow", "Other applicant's token", base.HEX)
define("uint8", "join.seats_length", "Bytes of seats")
define("string", "join.seats", "Switch ports that a NIC hears")
define("uint8", "join.verdict", "Verdict", base.DEC, VERDICTS)
define("uint8", "join.first_nic", "Port that the first NIC is", base.DEC, PORTS)
define("uint32", "join.beside", "Member on one of its switches")
define("string", "join.beside_name", "Its name")
define("uint8", "page_count", "Pages")
define("uint16", "page.length", "Length")
define("uint32", "page.origin", "Server that announces")
define("string", "page.origin_name", "Its name")
define("uint8", "page.number", "Number")
define("uint64", "page.sequence", "Sequence number")
define("uint8", "page.prefix_count", "Prefixes")
define("string", "page.prefix", "Prefix")
define("uint8", "page.source", "Source", base.DEC, SOURCES, 0x07)
define("bool", "page.not_forwarding", "Not forwarding", 8, nil, 0x08)
dpillar.fields = fields

local function complaint(name, text, group, severity)
  return ProtoExpert.new("dpillar." .. name, text, expert.group[group], expert.severity[severity])
end
local complaints = {
  truncated = complaint("truncated", "The frame ends too soon", "MALFORMED", "ERROR"),
  malformed = complaint("malformed", "No fabric has this n and k", "MALFORMED", "ERROR"),
  snapped = complaint("snapped", "The capture holds only a part of the frame", "UNDECODED", "NOTE"),
  version = complaint("unknown_version", "Unknown version", "UNDECODED", "WARN"),
  type = complaint("unknown_type", "Unknown type", "UNDECODED", "WARN"),
}
dpillar.experts = complaints

-- Names

dpillar.prefs.n = Pref.uint("n", 0, "Ports on a switch, for naming servers. 0 takes it from the first hello.")
dpillar.prefs.k = Pref.uint("k", 0, "Columns, for naming servers. 0 takes it from the first hello.")

-- The fabric of the capture's first hello, and the bytes of its prefixes by their length.
local heard, heard_prefixes
function dpillar.init()
  heard, heard_prefixes = nil, nil
end

local function fabric_of(n, k)
  if n >= 2 and n <= 256 and n % 2 == 0 and k >= 2 and k <= 16 and k * (n / 2) ^ k < NOBODY then
    return { n = n, k = k, m = n / 2 }
  end
end

-- A column and `count` digits, or nil if there is no such column.
local function spell(fabric, index, count)
  local digits, is_dotted = {}, fabric.m > 10 and not fabric.is_open
  for at = count, 1, -1 do
    digits[at], index = index % fabric.m, math.floor(index / fabric.m)
    is_dotted = is_dotted or digits[at] > 9
  end
  for at, digit in ipairs(digits) do
    digits[at] = (is_dotted and fabric.is_open and "%02d" or "%d"):format(digit)
  end
  if index < fabric.k then
    return ("%d:%s"):format(index, table.concat(digits, is_dotted and "." or ""))
  end
end

local function server_name(fabric, index)
  return fabric and spell(fabric, index, fabric.k)
end

local function switch_name(fabric, index)
  local name = fabric and spell(fabric, index, fabric.k - 1)
  return name and "sw" .. name
end

-- Reading: a cursor adds fields to `tree`, from `at` up to `limit`, and raises a complaint beyond.

local Cursor = {}
Cursor.__index = Cursor

function Cursor:left()
  return self.limit - self.at
end

function Cursor:take(size)
  if size > self:left() or self.at + size > self.tvb:reported_len() then
    error(complaints.truncated)
  elseif self.at + size > self.tvb:len() then
    error(complaints.snapped)
  end
  self.at = self.at + size
  return self.tvb(self.at - size, size)
end

-- Returns the field's range and its item in the tree.
function Cursor:add(name, size)
  local range = self:take(size or sizes[name])
  return range, self.tree:add(fields[name], range)
end

function Cursor:add_all(...)
  for _, name in ipairs({ ... }) do
    self:add(name)
  end
end

function Cursor:number(name)
  return self:add(name):uint()
end

function Cursor:rest(name)
  if self:left() > 0 then
    self:add(name, self:left())
  end
end

-- Adds an index and its name. Returns what to call it, or nil for all ones.
function Cursor:index(name, namer)
  local range, item = self:add(name)
  if range:uint() == NOBODY then
    item:append_text(name == "dst" and " (this switch)" or " (none)")
    return nil
  end
  local text = namer(self.fabric, range:uint())
  if text then
    item:append_text(" (" .. text .. ")")
    item:add(fields[name .. "_name"], range, text):set_generated()
  end
  return text or ("index %d"):format(range:uint())
end

-- Shows seats as switch ports, counted from 1 as on the cabling list of a fabric that is not open.
function Cursor:seats(name, size)
  local range, ports = self:take(size), {}
  for seat = 0, size * 8 - 1 do
    if range:bitfield(math.floor(seat / 8) * 8 + 7 - seat % 8, 1) == 1 then
      ports[#ports + 1] = seat + 1
    end
  end
  local text = #ports > 0 and table.concat(ports, " ") or "none"
  self.tree:add(fields[name], range, text)
  return text
end

-- Takes the next `size` bytes, and returns a cursor that reads them into a subtree.
function Cursor:part(label, size)
  local at = self.at
  local tree = self.tree:add(self:take(size), label)
  return setmetatable({ tree = tree, at = at, limit = self.at }, { __index = self })
end

-- Reads each whole option: a type, a length and a value. `read` is given a cursor at the value, and the type.
function Cursor:options(label, type_field, read)
  while self:left() >= 2 do
    local size = 2 + self:take(2):range(1, 1):uint()
    self.at = self.at - 2
    if size > self:left() then
      return
    end
    local option = self:part(label, size)
    local code = option:number(type_field)
    option:add("option_length")
    read(option, code)
    option:rest("unknown")
  end
end

-- The parts of a finding. Each returns its text, or nil if it is of a later release, which hides those after it.

local PARTS = {}

function PARTS.server(cursor)
  return cursor:index("finding.server", server_name) or "none"
end

function PARTS.nic(cursor)
  return PARTS.server(cursor) .. "/" .. (PORTS[cursor:number("finding.port")] or "unknown")
end

function PARTS.switch(cursor)
  return cursor:index("finding.switch", switch_name) or "none"
end

function PARTS.seats(cursor)
  return "ports " .. cursor:seats("finding.seats", cursor.fabric and math.ceil(cursor.fabric.n / 8) or cursor:left())
end

function PARTS.place(cursor)
  return "cabled as " .. (cursor:index("finding.place", server_name) or "none")
end

function PARTS.mac(cursor)
  return cursor:add("finding.mac"):bytes():tohex(true, ":")
end

function PARTS.signed(cursor)
  return cursor:number("finding.signed") % 2 == 1 and "signed" or "not signed"
end

function PARTS.loss(cursor)
  return ("%.2f%% out, %.2f%% in"):format(cursor:number("loss.out") / 1e4, cursor:number("loss.in") / 1e4)
end

function PARTS.partner(cursor)
  return "checked with " .. (cursor:index("finding.partner", server_name) or "several")
end

function PARTS.recovering(cursor)
  return cursor:number("finding.recovering") % 2 == 1 and "recovering" or "still losing"
end

function PARTS.party(cursor)
  local read = ({ PARTS.server, PARTS.mac })[cursor:number("finding.party")]
  return read and read(cursor)
end

function PARTS.setting(cursor)
  local code = cursor:number("setting")
  for _, name in ipairs(SETTING_FIELDS[code] or {}) do
    cursor:add(name)
  end
  return SETTINGS[code]
end

local function finding(cursor, code)
  local layout, texts = FINDINGS[code] or { "of a later release" }, {}
  for at = 2, #layout do
    texts[at - 1] = PARTS[layout[at]](cursor)
    if not texts[at - 1] then
      break
    end
  end
  cursor.tree:append_text((": %s (%s)"):format(layout[1], table.concat(texts, ", ")))
end

local function hello_option(cursor, code)
  if code == OTHER_NIC then
    cursor:index("hello.other_switch", switch_name)
    cursor:add("hello.other_contested")
  elseif code == MEMBERSHIP then
    cursor:add_all("members.servers", "members.digest")
  elseif code == ANNOUNCEMENT_DIGEST then
    cursor:add("hello.announcement_digest")
  elseif code == NUMBER then
    cursor:add("hello.number")
  elseif code == FOLDING then
    cursor:add("hello.route_policy")
  elseif code == ROSTER then
    cursor:add("roster.digest")
  end
end

-- Control messages. Each returns its part of the Info column.

local function hello(cursor)
  local fabric = fabric_of(cursor:number("hello.n"), cursor:number("hello.k")) or error(complaints.malformed)
  local port = PORTS[cursor:number("hello.port")] or "unknown"
  local flags = cursor:add("hello.leaving")
  local leaving = flags:uint() % 2 == 1
  cursor.tree:add(fields["hello.stub"], flags)
  cursor.tree:add(fields["hello.no_folded_udp"], flags)
  cursor.tree:add(fields["hello.knows_lanes"], flags)
  cursor.tree:add(fields["hello.open"], flags)
  fabric.is_open = flags:bitfield(2, 1) == 1
  cursor:add_all("hello.routing", "hello.hold", "hello.mtu")
  cursor:add("hello.reserved", 3)
  cursor:add("hello.digest")
  local prefixes = {}
  for _, prefix in ipairs({ "hello.ipv4", "hello.ipv6" }) do
    local address = cursor:add(prefix)
    local length, item = cursor:add(prefix .. "_length")
    item:append_text(length:uint() == OFF and " (turned off)" or "")
    prefixes[address:len()] = length:uint() ~= OFF and address:raw() or nil
  end
  cursor:seats("hello.offers", math.ceil(fabric.n / 8))
  local reaches = cursor:seats("hello.reaches", math.ceil(fabric.n / 8))
  cursor:options("Option", "hello.option", hello_option)
  heard, heard_prefixes = heard or fabric, heard_prefixes or prefixes
  return ("%s NIC, reaches ports %s%s"):format(
    port, reaches, leaving and ", leaving" or "")
end

local function challenge(cursor)
  return "nonce " .. cursor:add("nonce"):bytes():tohex(true)
end

local function record(outer)
  local tree = outer.tree:add(outer.tvb(outer.at, 0), "Record")
  local cursor = setmetatable({ tree = tree }, { __index = outer })
  local kind, length = SUBJECTS[cursor:number("record.kind")], cursor:number("record.length")
  outer:take(2 + length)
  cursor.limit = outer.at
  tree:set_len(2 + length)
  local text = "of a later release"
  if kind then
    local subject = cursor:index("record.subject", kind == "switch" and switch_name or server_name)
    cursor:add("record.sequence")
    local symptom = SYMPTOMS[cursor:number("record.symptom")] or "unknown"
    -- Without n, take the two sets to fill the record. Findings make that untrue, so they stay unread.
    local ports = "unknown"
    if cursor.fabric or symptom ~= "findings" then
      local size = cursor.fabric and math.ceil(cursor.fabric.n / 8) or math.max(1, math.floor(cursor:left() / 2))
      ports = cursor:seats("record.of", size)
      cursor:seats("record.reaches", size)
      cursor:options("Finding", "finding", finding)
    end
    text = ("%s %s%s: %s"):format(kind, subject or "none", kind == "switch" and " ports " .. ports or "", symptom)
  end
  cursor:rest("unknown")
  tree:append_text(": " .. text)
  return text
end

-- Only the bytes of the address that the prefix length covers are sent.
local function announcement(cursor)
  local start, first, length = cursor.at, cursor:take(1), cursor:take(1):uint()
  local size, address = math.ceil(length / 8), ByteArray.new()
  if size > 0 then
    address = cursor:take(size):bytes()
  end
  address:set_size(16)
  local padded = address:tvb("Prefix")
  local network = first:bitfield(0, 4) == 4 and padded(0, 4):ipv4() or padded(0, 16):ipv6()
  local text = ("%s/%d"):format(tostring(network), length)
  local item = cursor.tree:add(fields["page.prefix"], cursor.tvb(start, 2 + size), text)
  item:add(fields["page.source"], first)
  item:add(fields["page.not_forwarding"], first)
end

local function page(outer)
  local size = 2 + outer:take(2):uint()
  outer.at = outer.at - 2
  local cursor = outer:part("Page", size)
  cursor:add("page.length")
  local origin, number = cursor:index("page.origin", server_name) or "nobody", cursor:number("page.number")
  cursor:add("page.sequence")
  local count = cursor:number("page.prefix_count")
  for _ = 1, count do
    announcement(cursor)
  end
  cursor:rest("unknown")
  local text = ("%s page %d, %d prefix(es)"):format(origin, number, count)
  cursor.tree:append_text(": " .. text)
  return text
end

local MESSAGES = { Hello = hello, Challenge = challenge }

function MESSAGES.Answer(cursor)
  return challenge(cursor) .. ", " .. hello(cursor)
end

function MESSAGES.Records(cursor)
  local texts = {}
  while cursor:left() > 0 do
    texts[#texts + 1] = record(cursor)
  end
  return table.concat(texts, "; ")
end

function MESSAGES.Pages(cursor)
  local texts = {}
  for at = 1, cursor:number("page_count") do
    texts[at] = page(cursor)
  end
  return table.concat(texts, "; ")
end

function MESSAGES.Summary(cursor)
  for bucket = 0, BUCKETS - 1 do
    select(2, cursor:add("summary.hash")):append_text((" (bucket %d)"):format(bucket))
  end
  return "asks for what differs"
end
MESSAGES["Page summary"] = MESSAGES.Summary
MESSAGES["Roster summary"] = MESSAGES.Summary

function MESSAGES.Probe(cursor)
  return ("id %d, limit %d"):format(cursor:number("probe.id"), cursor:number("probe.limit"))
end

function MESSAGES.Echo(cursor)
  local text = ("id %d, after %d hop(s)"):format(cursor:number("probe.id"), cursor:number("echo.hops"))
  cursor:add("echo.arrival")
  local blocked = cursor:index("echo.blocked", server_name)
  return blocked and text .. ", cannot reach " .. blocked or text
end

function MESSAGES.Roster(cursor)
  local texts = {}
  for at = 1, cursor:number("roster.count") do
    local kind = ENTRIES[cursor:number("roster.kind")] or error(complaints.type)
    local server = cursor:index("roster.server", server_name) or "nobody"
    cursor:add("roster.sequence")
    if kind == "files" then
      local servers, absent = cursor:number("members.servers"), cursor:number("members.absent_count")
      for _ = 1, absent do
        cursor:index("members.absent", server_name)
      end
      texts[at] = ("%s lists %d servers, %d of them absent"):format(server, servers, absent)
    else
      cursor:add("join.token")
      texts[at] = server .. " " .. kind
    end
  end
  return table.concat(texts, "; ")
end

MESSAGES["Join request"] = function(cursor)
  cursor:add_all("nonce", "join.token", "roster.digest")
  local first = cursor:index("join.heard", switch_name) or "nobody"
  local second = cursor:index("join.heard", switch_name) or "nobody"
  cursor:index("join.place", server_name)
  cursor:add("join.listened")
  for _ = 1, cursor:number("join.fellow_count") do
    cursor:add("join.fellow")
  end
  for _ = 1, 2 do
    cursor:seats("join.seats", cursor:number("join.seats_length"))
  end
  return ("hears %s and %s"):format(first, second)
end

MESSAGES["Join answer"] = function(cursor)
  cursor:add("nonce")
  local verdict = VERDICTS[cursor:number("join.verdict")] or error(complaints.type)
  if verdict == "full" then
    return verdict
  end
  local place = cursor:index("join.place", server_name) or "nobody"
  cursor:add("join.first_nic")
  cursor:index("join.beside", server_name)
  cursor:index("join.beside", server_name)
  return verdict .. " " .. place
end

function MESSAGES.Counts(cursor)
  local flags = cursor:add("counts.colour")
  for _, flag in ipairs({ "incomplete", "fresh_loss", "folded", "unfold" }) do
    cursor.tree:add(fields["counts." .. flag], flags)
  end
  local sent, missed = cursor:add("counts.sent"):uint64(), cursor:number("loss.in")
  if cursor:left() > 0 then
    cursor:add_all("counts.sent_bytes", "counts.lost_length", "counts.blamed_loss")
  end
  return ("sent %s of colour %d, misses %.2f%%"):format(tostring(sent), flags:uint() % 2, missed / 1e4)
end

function MESSAGES.Train(cursor)
  local is_reply = cursor:number("train.reply") % 2 == 1
  cursor:add("train.check")
  local number, position = cursor:number("train.number"), cursor:number("train.position")
  cursor:add("train.padded_to")
  if is_reply then
    cursor:add_all("train.arrived", "train.sending", "train.receiving")
    if cursor:left() > 0 then
      cursor:add("train.burst_loss")
    end
  end
  return ("%s %d, frame %d"):format(is_reply and "reply" or "request", number, position)
end

MESSAGES["Link query"] = function(cursor)
  return ("id %d"):format(cursor:number("links.id"))
end

MESSAGES["Link report"] = function(cursor)
  local id = cursor:number("links.id")
  for port = 0, 1 do
    cursor:part("The " .. PORTS[port] .. " port", 16):add_all("links.sent", "links.received")
  end
  local count = cursor:number("links.count")
  for _ = 1, count do
    cursor:part("Link", 26):add_all("links.port", "links.seat", "links.sent", "links.received", "loss.out", "loss.in")
  end
  return ("id %d, %d link(s)"):format(id, count)
end

-- Frames

local function control(cursor, message)
  cursor:add_all("session", "counter")
  local tag = cursor:number("signed") % 2 * TAG_LEN
  cursor.limit = cursor.limit - tag
  if cursor:left() < 0 then
    error(complaints.truncated)
  end
  local text = message(cursor)
  cursor:rest("unknown")
  cursor.limit = cursor.limit + tag
  cursor:rest("tag")
  return text
end

-- A message about lanes has no envelope.
local function lanes(cursor)
  local message = LANE_MESSAGES[cursor:number("lanes.message")] or error(complaints.type)
  local flow = cursor:number("lanes.flow")
  if message == "probe" then
    cursor:add_all("lanes.fresh", "lanes.sent")
  elseif message == "answer" then
    cursor:add_all("lanes.lane", "lanes.sent", "lanes.arrived")
  else
    cursor:add("lanes.next")
    for _ = 1, cursor:number("lanes.count") do
      local has_arrived = cursor:number("lanes.event") < 128
      cursor:add("lanes.sequence")
      if has_arrived then
        cursor:add("lanes.arrived")
      end
    end
  end
  cursor:rest("unknown")
  return ("Lanes: %s, flow 0x%08x"):format(message, flow)
end

local INNER = { IPv4 = Dissector.get("ip"), IPv6 = Dissector.get("ipv6") }

local function packet(cursor, dissector, pinfo, root)
  local captured = math.min(cursor.limit, cursor.tvb:len()) - cursor.at
  if captured > 0 then
    -- A dissector that meets a bad packet says so in the tree, and then raises an error as well.
    pcall(dissector.call, dissector, cursor.tvb(cursor.at, captured):tvb(), pinfo, root)
  end
  cursor:take(cursor:left())
end

local function frame(cursor, pinfo, root)
  if cursor:number("version") ~= VERSION then
    error(complaints.version)
  end
  local kind = TYPES[cursor:number("type")]
  local flags, item = cursor:add("flags")
  item:add(fields.colour, flags)
  item:add(fields.lane, flags, flags:bitfield(3, 4))
  item:add(fields.ordered, flags, flags:bitfield(2, 1) == 1)
  local hops, length = cursor:number("hops"), cursor:number("length")
  cursor:add("flow")
  -- A hello's sender goes by the name that it has in its own fabric, even if it is miswired.
  if kind == "Hello" and cursor.tvb:len() >= MESSAGE_AT + 3 then
    cursor.fabric = fabric_of(cursor.tvb(MESSAGE_AT, 2):uint(), cursor.tvb(MESSAGE_AT + 2, 1):uint())
  end
  local source, destination = cursor:index("src", server_name), cursor:index("dst", server_name)
  local route = ("%s > %s, hop %d"):format(source or "all", destination or "all", hops)
  cursor.tree:append_text(", " .. route)
  cursor.limit = HEADER_LEN + length
  pinfo.cols.info:set(("[%s] "):format(route))
  pinfo.cols.info:fence()
  if INNER[kind] then
    cursor.tree:set_len(HEADER_LEN)
    packet(cursor, INNER[kind], pinfo, root)
  elseif kind == "Lanes" then
    pinfo.cols.info:append(lanes(cursor))
  else
    local message = MESSAGES[kind] or error(complaints.type)
    pinfo.cols.info:append(kind)
    pinfo.cols.info:append(": " .. control(cursor, message))
  end
  cursor.limit = cursor.tvb:len()
  cursor:rest("padding")
end

local function known_fabric()
  return fabric_of(dpillar.prefs.n, dpillar.prefs.k) or heard
end

local function long_frame(tvb, pinfo, root)
  pinfo.cols.protocol = "DPillar"
  pinfo.cols.info:clear()
  local cursor = setmetatable({
    tvb = tvb, at = 0, limit = HEADER_LEN, tree = root:add(dpillar, tvb()),
    fabric = known_fabric(),
  }, Cursor)
  local whole, cause = pcall(frame, cursor, pinfo, root)
  if type(cause) == "string" then
    error(cause, 0)
  elseif not whole then
    cursor.tree:add_proto_expert_info(cause)
    pinfo.cols.info:append(" [not read to its end]")
  end
end

dpillar.dissector = long_frame
DissectorTable.get("ethertype"):add(ETHERTYPE, dpillar)

-- Folded frames. Wireshark has read these as IP already, so a post-dissector adds the fabric's fields.

-- By EtherType: the frame's type, and the offsets and sizes in an IP header.
local IP_LAYOUTS = {
  [0x0800] = { type = 1, header_len = 20, protocol_at = 9, source_at = 12, address_len = 4 },
  [0x86dd] = { type = 2, header_len = 40, protocol_at = 6, source_at = 8, address_len = 16 },
}
local SEED, MULTIPLIER = UInt64.new(0x85a308d3, 0x243f6a88), UInt64.new(0x7f4a7c15, 0x9e3779b9)

-- One step of the flow hash: the two halves of a product of 128 bits, XORed.
local function mix(state, word)
  local factor = state:bxor(word)
  local low, high = UInt64.new(factor:lower()), UInt64.new(factor:higher())
  local outer, inner = low * MULTIPLIER:higher(), high * MULTIPLIER:lower()
  local carry = math.floor(((low * MULTIPLIER:lower()):higher() + outer:lower() + inner:lower()) / 2 ^ 32)
  return (high * MULTIPLIER:higher() + outer:higher() + inner:higher() + carry):bxor(factor * MULTIPLIER)
end

local function flow_hash(addresses, protocol, ports)
  local state, size = SEED, addresses:len() == 8 and 4 or 8
  for at = 0, addresses:len() - size, size do
    state = mix(state, addresses:range(at, size):uint64())
  end
  return mix(mix(state, UInt64.new(ports:uint(), protocol)), UInt64.new(0)):higher()
end

-- Adds the server that has an address, if the prefixes of a hello show one. Returns what to call it.
local function owner(tree, name, address)
  local prefix, last = heard_prefixes and heard_prefixes[address:len()], address:len() - 4
  if prefix and address:raw():sub(1, last) == prefix:sub(1, last) then
    local a, b, c, d = prefix:byte(last + 1, last + 4)
    local index = address:range(last, 4):uint() - (((a * 256 + b) * 256 + c) * 256 + d) - 1
    local text = index >= 0 and server_name(known_fabric(), index)
    if text then
      local item = tree:add(fields[name], address, index):set_generated():append_text(" (" .. text .. ")")
      item:add(fields[name .. "_name"], address, text):set_generated()
      return text
    end
  end
  return tostring(last == 0 and address:ipv4() or address:ipv6())
end

-- A packet's protocol, and its bytes from the transport header on. A fragment shows neither.
local function transport_of(ip, layout)
  local at = layout.type == 1 and ip:bitfield(4, 4) * 4 or layout.header_len
  if at < ip:len() and (layout.type == 2 or ip:bitfield(50, 14) == 0) then
    return ip:range(layout.protocol_at, 1):uint(), ip:range(at)
  end
end

local function folded_data(tree, bits, ip, layout, pinfo)
  local hops, size = bits:bitfield(12, 4), layout.address_len
  tree:add(fields.type, ip:range(0, 1), layout.type)
  tree:add(fields.hops, bits, hops)
  tree:add(fields.colour, bits, bits:bitfield(11, 1))
  tree:add(fields.ordered, bits, bits:bitfield(10, 1) == 1)
  tree:add(fields.src_tag, bits, bits:bitfield(5, 5))
  tree:add(fields.dst_tag, bits, bits:bitfield(0, 5))
  local protocol, transport = transport_of(ip, layout)
  if (protocol == TCP or protocol == UDP or protocol == SCTP) and transport:len() >= 4 then
    local ports = transport:range(0, 4)
    tree:add(fields.flow, ports, flow_hash(ip:range(layout.source_at, 2 * size), protocol, ports)):set_generated()
  end
  local source = owner(tree, "src", ip:range(layout.source_at, size))
  local route = ("%s > %s, hop %d"):format(source, owner(tree, "dst", ip:range(layout.source_at + size, size)), hops)
  tree:append_text(", " .. route)
  pinfo.cols.info:prepend(("[%s] "):format(route))
end

-- The first segment of a proof holds a whole frame with the long header.
local function folded_proof(tree, bits, ip, layout, pinfo)
  tree:add(fields.proof, bits, true)
  local protocol, segment = transport_of(ip, layout)
  local inner_at = 20 + ETHERNET_LEN
  if protocol == TCP and segment:len() > inner_at and segment:range(4, 4):uint() == 0 then
    long_frame(segment:range(inner_at):tvb(), pinfo, tree)
    pinfo.cols.info:append(" [folded proof]")
  else
    pinfo.cols.protocol = "DPillar"
    pinfo.cols.info:set(protocol == TCP and "The tail of a folded proof" or "A trial of offloads")
  end
end

local folded = Proto("dpillar_folded", "DPillar, folded")

function folded.dissector(tvb, pinfo, root)
  if tvb:len() < ETHERNET_LEN + 4 then
    return 0
  elseif tvb(0, 1):uint() ~= MARK or tvb(4, 2):uint() ~= 0 or tvb(6, 1):bitfield(4, 4) ~= MARK % 16 then
    return 0
  end
  local at = tvb(12, 2):uint() == VLAN and ETHERNET_LEN + 4 or ETHERNET_LEN
  local layout, bits = IP_LAYOUTS[tvb(at - 2, 2):uint()], tvb(10, 2)
  if not layout or tvb:len() < at + layout.header_len then
    return 0
  end
  local tree = root:add(dpillar, tvb(0, 12)):append_text(", folded")
  tree:add(fields.folded, tvb(0, 1), true)
  -- The lane flips the upper half of the source address's first byte.
  tree:add(fields.lane, tvb(6, 1), UInt64.new(tvb(6, 1):uint()):bxor(MARK):rshift(4):lower())
  local read = bits:uint() == 0 and folded_proof or folded_data
  read(tree, bits, tvb(at), layout, pinfo)
end

register_postdissector(folded)
