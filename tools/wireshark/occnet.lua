-- A Wireshark dissector for occnet's wire format, versions 1 and 2 (docs/wire.md, docs/wire-tunnels.md).
-- Copy it to ~/.local/lib/wireshark/plugins/, or run: tshark -X lua_script:occnet.lua
-- It finds occnet on any UDP port. Capture with --no-offload, or batches show as one long datagram.

local occnet = Proto("occnet", "occnet")

local KINDS = { [0] = "Data", "Probe", "End", "Feedback", "Refusal", "Tunnel packet", "Tunnel status", "Sizing" }
local STATES = {
    [0] = "answering", "silent", "another key", "block too large", "busy", "too many hops", "older version", "loop",
    "closed", "not served",
}
local PURPOSES = { [0] = "probe", "answer", "part" }
local MAGIC, VERSIONS, KEYED, SHORTEST = 0xCC, { true, true }, 0x08, 33

local fields, registered = {}, {}

local function declare(name, field)
    fields[name] = field
    registered[#registered + 1] = field
end

local WIDE = {} -- the names of the 64-bit fields, which take no plain number

-- A layout lists {name, size, label, value names} in wire order.
local function layout(entries)
    for _, entry in ipairs(entries) do
        local name, size = entry[1], entry[2]
        if not fields[name] then
            WIDE[name] = size > 4
            local make = WIDE[name] and ProtoField.uint64 or ProtoField.uint32
            local is_id = name == "link" or name == "transfer" or name == "inlet" or name == "status.link"
            declare(name, make("occnet." .. name, entry[3], is_id and base.HEX or base.DEC, entry[4]))
        end
    end
    return entries
end

local IDS = layout { { "link", 4, "Link id" }, { "transfer", 8, "Transfer id" } }
local DATA = layout {
    { "chunk", 2, "Chunk" }, { "sequence", 6, "Sequence number" }, { "block", 4, "Block" }, { "k", 2, "k" },
    { "aperture", 2, "Aperture" }, { "stride", 2, "Stride" }, { "rate", 2, "Rate, 2^(n/1024) bit/s" },
    { "loss", 1, "Expected loss, in 250ths" }, { "outage", 1, "Expected outage, 2^((n-1)/12) ms" },
    { "depth", 1, "Interleaving depth" }, { "round", 1, "Round" },
}
local OUTER = layout { { "chunk", 2 }, { "sequence", 6 }, { "block", 4 } }
layout { { "blocks_before", 1, "Generation's blocks before this" }, { "parity_set", 1, "Parity set, 0 for data" } }
-- Each has a name, a width in bits, and what to add to the number.
local OUTER_BITS = {
    { "k", 14, 1 }, { "aperture", 12, 1 }, { "stride", 12, 1 }, { "blocks_before", 7, 0 }, { "parity_set", 3, 0 },
}
local OUTER_REST = layout {
    { "rate", 2 }, { "loss", 1 }, { "round", 1 }, { "symbols_before", 2, "Generation's symbols before this" },
}
local CONTROL = layout {
    { "report_rate", 2, "Rate for feedback, 2^(n/1024) bit/s" }, { "sequence", 6 },
    { "message_length", 4, "Message length" },
}
layout { { "straggler.behind", 4, "Highest minus straggler" }, { "straggler.age", 4, "Since the straggler, us" } }
layout {
    { "queue.waiting", 4, "Waiting, KiB" }, { "queue.flags", 1, "Down 1, full 2" },
    { "queue.block", 4, "First incomplete block" }, { "queue.row", 2, "First row lacking" },
    { "takes_below", 4, "Without room, takes the blocks below" },
}
local FEEDBACK = layout {
    { "inlet", 8, "Inlet id" }, { "counter", 4, "Counter" }, { "highest", 8, "Highest sequence number" },
    { "lag", 4, "Highest minus frontier" }, { "received", 8, "Received" },
    { "unfragmented", 2, "Payload that would not be fragmented" }, { "clock", 8, "Arrival, us" },
    { "waited", 4, "Waited, us" }, { "reordering", 4, "Reordering, us" }, { "settled", 4, "Settled below" },
    { "complete", 4, "Complete below" }, { "first", 4, "First block described" },
    { "stop", 4, "First block not described" }, { "room", 4, "Room, bytes" }, { "news", 4, "News" },
    { "hops", 1, "Hop reports" }, { "receipt_length", 2, "Receipt length" },
}
local FEEDBACK2 = layout { { "inlet", 8 }, { "counter", 4 }, { "highest", 6 } }
local CORE = { "lag", "received", "clock", "waited", "complete", "room" }
local HOP = layout {
    { "report.state", 1, "State", STATES }, { "report.busy", 1, "Busy, in 255ths" },
    { "report.loss", 2, "Loss, in 65535ths" }, { "report.capacity", 2, "Capacity, 2^(n/1024) bit/s" },
    { "report.rate", 2, "Rate sent, 2^(n/1024) bit/s" },
    { "report.payload", 2, "Largest payload" }, { "report.rtt", 4, "Round trip, us" },
}
local HOLDING = layout {
    { "holding.block", 4, "Block" }, { "holding.start", 2, "All held below" }, { "holding.length", 2, "Length" },
}
local MESH = layout { { "mesh.node", 4, "Node" }, { "mesh.rate", 2, "Rate beyond, 2^(n/1024) bit/s" } }
layout {
    { "mesh.backlog", 4, "Queues beyond, us" }, { "mesh.rtt", 4, "Round trip beyond, us" },
    { "mesh.partial", 1, "Partial" }, { "mesh.links", 2, "Links" },
}
local MESH_LINK = layout {
    { "mesh.start", 4, "Start" }, { "mesh.position", 1, "Position" }, { "mesh.siblings", 1, "Next hops at the start" },
    { "mesh.branch", 1, "Branch" }, { "mesh.end", 4, "End" }, { "mesh.stamp", 4, "Stamp, 10 ms" },
    { "mesh.name_length", 1, "Address length" },
}
declare("mesh.address", ProtoField.string("occnet.mesh.address", "Address"))
local REFUSAL = layout { { "reason", 1, "Reason", STATES } }
local TUNNEL = layout {
    { "loss", 1 }, { "sequence", 6 }, { "tunnel.start", 6, "First symbol" },
    { "tunnel.above_floor", 2, "Start minus floor" }, { "rate", 2 },
}
local STATUS = layout { { "sequence", 6 }, { "status.link", 4, "Link that is reported on" } }
layout {
    { "ack.stop", 6, "Highest symbol, plus 1" }, { "ack.undescribed", 6, "Stop minus described" },
    { "ack.gaps", 4, "Gaps" }, { "ack.distance", 6, "Gap's distance" }, { "ack.length", 6, "Gap's length" },
    { "ack.room", 4, "Room, symbols" }, { "status.troubled", 1, "First link that does not answer" },
    { "status.report_length", 2, "Link report's length" }, { "status.rtt", 6, "Round trip beyond, ms" },
    { "status.latency", 6, "Latency, ms" }, { "status.report_rate", 6, "Report rate, bit/s" },
}
local STATUS_SECTIONS = { "status.rtt", "status.latency", "status.report_rate" }
local SIZING = layout {
    { "sizing.purpose", 1, "Purpose", PURPOSES }, { "sizing.part", 1, "Part" },
    { "sizing.size", 2, "Size of the whole" }, { "sizing.serial", 8, "Serial" },
}

local TUNNEL_FLAGS, STATUS_FLAGS = { "bulk", "note", "perishable", "hurried", "towards_entry" }, { "asks", "towards_entry" }
for name, mask in pairs { bulk = 1, note = 2, perishable = 4, hurried = 8, asks = 1, towards_entry = 128, forked = 128 } do
    declare(name, ProtoField.bool("occnet." .. name, (name:gsub("_", " ")), 8, nil, mask))
end
declare("hop", ProtoField.uint8("occnet.hop", "Hop", base.DEC, nil, 0x7F))
declare("version", ProtoField.uint8("occnet.version", "Version"))
declare("kind", ProtoField.uint8("occnet.kind", "Kind", base.DEC, KINDS, 0x07))
local FLAGS = { "keyed", "one_way", "random_order", "flush", "outer_code" }
for index, name in ipairs(FLAGS) do
    declare(name, ProtoField.bool("occnet." .. name, (name:gsub("_", " ")), 8, nil, ({ 8, 16, 32, 64, 128 })[index]))
end
for _, name in ipairs { "vector", "symbol", "message", "receipt", "pivots", "gaps", "tag" } do
    declare(name, ProtoField.bytes("occnet." .. name, name))
end
occnet.fields = registered

-- Returns the next offset and the values by name. A short datagram raises, which Wireshark marks as malformed.
local function read(tvb, tree, at, entries)
    local values = {}
    for _, entry in ipairs(entries) do
        tree:add(fields[entry[1]], tvb(at, entry[2]))
        values[entry[1]] = tvb(at, entry[2]):uint64():tonumber()
        at = at + entry[2]
    end
    return at, values
end

local function bytes(tvb, tree, at, name, size)
    if size > 0 then tree:add(fields[name], tvb(at, size)) end
    return at + size
end

local function outer_header(tvb, tree)
    local at, header = read(tvb, tree, 16, OUTER)
    local bit = 0
    for _, entry in ipairs(OUTER_BITS) do
        header[entry[1]] = tvb(at, 6):bitfield(bit, entry[2]) + entry[3]
        tree:add(fields[entry[1]], tvb(at, 6), header[entry[1]])
        bit = bit + entry[2]
    end
    return read(tvb, tree, at + 6, OUTER_REST), header
end

local function data(tvb, tree, stop)
    local at, header
    if tvb(2, 1):bitfield(0, 1) == 1 then
        at, header = outer_header(tvb, tree)
    else
        at, header = read(tvb, tree, 16, DATA)
    end
    at = bytes(tvb, tree, at, "vector", math.ceil(header.aperture / 8))
    bytes(tvb, tree, at, "symbol", stop - at)
    local kind = (header.parity_set or 0) > 0 and "parity before block" or "block"
    return string.format(" %s %d chunk %d", kind, header.block, header.chunk)
end

local function control(tvb, tree)
    local at, values = read(tvb, tree, 16, CONTROL)
    bytes(tvb, tree, at, "message", values.message_length)
    return ""
end

local function feedback1(tvb, tree, stop)
    local at, values = read(tvb, tree, 16, FEEDBACK)
    for _ = 1, values.hops do
        at = read(tvb, tree:add(tvb(at, 14), "Hop report"), at, HOP)
    end
    at = bytes(tvb, tree, at, "receipt", values.receipt_length)
    while at < stop do
        local branch = tree:add(tvb(at, 8), "Holding")
        local after, holding = read(tvb, branch, at, HOLDING)
        at = bytes(tvb, branch, after, "pivots", holding["holding.length"])
    end
    return string.format(" received %d complete %d", values.received, values.complete)
end

local function varint(tvb, at)
    local value, scale = 0, 1
    repeat
        local byte = tvb(at, 1):uint()
        value, scale, at = value + byte % 128 * scale, scale * 128, at + 1
    until byte < 128
    return at, value
end

-- Like `read`, for the numbers of version 2, whose fields are those of version 1.
local function read_varints(tvb, tree, at, names)
    local values = {}
    for _, name in ipairs(names) do
        local after, value = varint(tvb, at)
        values[name] = name == "room" and value * 1024 or value
        tree:add(fields[name], tvb(at, after - at), WIDE[name] and UInt64.new(value) or values[name])
        at = after
    end
    return at, values
end

local function pivot_sets(tvb, tree, at, stop)
    local block = 0
    while at < stop do
        local after, step = varint(tvb, at)
        local last, start = varint(tvb, after)
        local branch = tree:add(tvb(at, last - at), "Pivot set")
        block = block + step
        branch:add(fields["holding.block"], tvb(at, after - at), block)
        branch:add(fields["holding.start"], tvb(after, last - after), (start - 1) % 65536)
        at = last
        if start > 0 then
            local first, form = varint(tvb, at)
            at = bytes(tvb, branch, first, form % 2 == 1 and "gaps" or "pivots", math.floor(form / 2))
        end
    end
end

local function numbers(...)
    local names = { ... }
    return function(tvb, tree, at) read_varints(tvb, tree, at, names) end
end

local function mesh(tvb, tree, start, stop)
    local names = { "mesh.backlog", "mesh.rtt", "mesh.partial", "mesh.links" }
    local at, values = read_varints(tvb, tree, read(tvb, tree, start, MESH), names)
    for _ = 1, values["mesh.links"] do
        local branch = tree:add(tvb(at, 16), "Link")
        local after, link = read(tvb, branch, at, MESH_LINK)
        at = read(tvb, branch, bytes(tvb, branch, after, "mesh.address", link["mesh.name_length"]), HOP)
    end
    while at < stop do
        local body, size = varint(tvb, at)
        at = bytes(tvb, tree, body, "receipt", size)
    end
end

local function queues(tvb, tree, at, stop)
    while at < stop do
        local middle, word = varint(tvb, at)
        local after, reach = varint(tvb, middle)
        local branch = tree:add(tvb(at, after - at), "Queue")
        branch:add(fields["queue.waiting"], tvb(at, middle - at), math.floor(word / 4))
        branch:add(fields["queue.flags"], tvb(at, middle - at), word % 4)
        branch:add(fields["queue.block"], tvb(middle, after - middle), math.floor(reach / 65536))
        branch:add(fields["queue.row"], tvb(middle, after - middle), reach % 65536)
        at = after
    end
end

local SECTIONS = {
    pivot_sets, numbers("first", "stop"), numbers("reordering"), numbers("unfragmented"), numbers("settled", "news"),
    function(tvb, tree, at, stop)
        tree:add(fields.hops, math.floor((stop - at) / 14)):set_generated()
        while at < stop do at = read(tvb, tree:add(tvb(at, 14), "Hop report"), at, HOP) end
    end,
    function(tvb, tree, at, stop) bytes(tvb, tree, at, "receipt", stop - at) end,
    [8] = mesh,
    [9] = numbers("straggler.behind", "straggler.age"),
    [10] = queues,
    [11] = numbers("takes_below"),
}

-- A tunnel's status holds one of these too, at another offset.
local function feedback2(tvb, tree, stop, start)
    local at, values = read_varints(tvb, tree, read(tvb, tree, start or 16, FEEDBACK2), CORE)
    while at < stop do
        local after, kind = varint(tvb, at)
        local body, size = varint(tvb, after)
        if SECTIONS[kind] then SECTIONS[kind](tvb, tree, body, body + size) end
        at = body + size
    end
    return string.format(" received %d complete %d", values.received, values.complete)
end

local function feedback(tvb, tree, stop)
    return (tvb(1, 1):uint() == 1 and feedback1 or feedback2)(tvb, tree, stop)
end

local function refusal(tvb, tree)
    local _, values = read(tvb, tree, 28, REFUSAL)
    return ": " .. (STATES[values.reason] or "unknown")
end

local function direction(tvb, tree, flags)
    for _, name in ipairs(flags) do tree:add(fields[name], tvb(16, 1)) end
    return tvb(16, 1):bitfield(0, 1) == 1 and " towards the entry" or " towards the exit"
end

local function tunnel_packet(tvb, tree, stop)
    local towards = direction(tvb, tree, TUNNEL_FLAGS)
    local at, header = read(tvb, tree, 17, TUNNEL)
    at = bytes(tvb, tree, at, "vector", tvb(2, 1):bitfield(3, 1) == 1 and 32 or 8)
    bytes(tvb, tree, at, "symbol", stop - at)
    return string.format("%s, from symbol %.0f", towards, header["tunnel.start"])
end

local function tunnel_status(tvb, tree, stop)
    local towards = direction(tvb, tree, STATUS_FLAGS)
    local at, values = read(tvb, tree, 18, STATUS)
    for _, lane in ipairs { "Prompt lane", "Bulk lane" } do
        local branch, start = tree:add(tvb(at, 1), lane), at
        at, values = read_varints(tvb, branch, at, { "ack.stop", "ack.undescribed", "ack.gaps" })
        for _ = 1, values["ack.gaps"] do at = read_varints(tvb, branch, at, { "ack.distance", "ack.length" }) end
        at = read_varints(tvb, branch, at, { "ack.room" })
        branch:set_len(at - start)
    end
    at, values = read_varints(tvb, tree, at, { "report.state", "status.troubled", "report.payload", "status.report_length" })
    local size = values["status.report_length"]
    if size > 0 then feedback2(tvb, tree:add(tvb(at, size), "Link report"), at + size, at) end
    at = at + size
    while at + 2 < stop and STATUS_SECTIONS[tvb(at, 1):uint()] do
        at = read_varints(tvb, tree, at + 2, { STATUS_SECTIONS[tvb(at, 1):uint()] })
    end
    return towards
end

local function sizing(tvb, tree)
    local _, values = read(tvb, tree, 16, SIZING)
    return ": " .. (PURPOSES[values["sizing.purpose"]] or "unknown")
end

local BODIES = { [0] = data, control, control, feedback, refusal, tunnel_packet, tunnel_status, sizing }

local function dissect(tvb, pinfo, root)
    if tvb:len() < SHORTEST or tvb(0, 1):uint() ~= MAGIC or not VERSIONS[tvb(1, 1):uint()] then return false end
    local kind = tvb(2, 1):bitfield(5, 3)
    local tree = root:add(occnet, tvb())
    tree:add(fields.version, tvb(1, 1))
    tree:add(fields.kind, tvb(2, 1))
    for _, name in ipairs(FLAGS) do tree:add(fields[name], tvb(2, 1)) end
    tree:add(fields.hop, tvb(3, 1))
    tree:add(fields.forked, tvb(3, 1))
    read(tvb, tree, 4, IDS)
    local tag_size = math.floor(tvb(2, 1):uint() / KEYED) % 2 == 1 and 16 or 4
    pinfo.cols.protocol = "occnet"
    local heading = string.format("%s on link %d", KINDS[kind], tvb(3, 1):bitfield(1, 7))
    pinfo.cols.info = heading .. BODIES[kind](tvb, tree, tvb:len() - tag_size)
    bytes(tvb, tree, tvb:len() - tag_size, "tag", tag_size)
    return true
end

function occnet.dissector(tvb, pinfo, root)
    return dissect(tvb, pinfo, root) and tvb:len() or 0
end

occnet:register_heuristic("udp", dissect)
DissectorTable.get("udp.port"):add_for_decode_as(occnet)
