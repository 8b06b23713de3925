package capture

import (
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"os/exec"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"example.com/flutecast/internal/ippacket"
	"example.com/flutecast/internal/testenv"
)

const (
	protoUDP      = 17
	protoFragment = 44
)

func serialize(t testing.TB, stack ...gopacket.SerializableLayer) []byte {
	t.Helper()
	buf := gopacket.NewSerializeBuffer()
	must(t, gopacket.SerializeLayers(buf, gopacket.SerializeOptions{FixLengths: true}, stack...))
	return buf.Bytes()
}

func udp(t testing.TB, payload string) gopacket.Payload {
	t.Helper()
	return serialize(t, &layers.UDP{SrcPort: 9, DstPort: 4001}, gopacket.Payload(payload))
}

func ip4(protocol layers.IPProtocol) *layers.IPv4 {
	return &layers.IPv4{Version: 4, Protocol: protocol, SrcIP: net.IP{192, 0, 2, 1}, DstIP: group4.Addr().AsSlice()}
}

func ip6(next layers.IPProtocol) *layers.IPv6 {
	return &layers.IPv6{Version: 6, NextHeader: next, SrcIP: net.ParseIP("2001:db8::1"), DstIP: group6.Addr().AsSlice()}
}

// pcapOf records frames a millisecond apart, cut to a snap length.
func pcapOf(t testing.TB, link layers.LinkType, snap int, frames ...[]byte) []byte {
	t.Helper()
	var file bytes.Buffer
	w := pcapgo.NewWriter(&file)
	must(t, w.WriteFileHeader(uint32(snap), link))
	for i, frame := range frames {
		n := min(len(frame), snap)
		info := gopacket.CaptureInfo{Timestamp: epoch.Add(time.Duration(i) * time.Millisecond), CaptureLength: n, Length: len(frame)}
		must(t, w.WritePacket(info, frame[:n]))
	}
	return file.Bytes()
}

func readAll(file []byte) (datagrams []Datagram, stats Stats, err error) {
	r, err := NewReader(bytes.NewReader(file))
	if err != nil {
		return nil, stats, err
	}
	for {
		d, err := r.Next()
		if errors.Is(err, io.EOF) {
			return datagrams, r.Stats(), nil
		} else if err != nil {
			return datagrams, r.Stats(), err
		}
		d.Data = bytes.Clone(d.Data)
		datagrams = append(datagrams, d)
	}
}

func expect(t *testing.T, file []byte, want ...string) Stats {
	t.Helper()
	datagrams, stats, err := readAll(file)
	must(t, err)
	var got []string
	for _, d := range datagrams {
		if d.Dest != group4 && d.Dest != group6 {
			t.Errorf("a datagram to %v", d.Dest)
		}
		got = append(got, string(d.Data))
	}
	if !slices.Equal(got, want) {
		t.Errorf("got %.40q, want %.40q; %+v", got, want, stats)
	}
	return stats
}

func gzipped(t testing.TB, b []byte) []byte {
	t.Helper()
	var out bytes.Buffer
	w := gzip.NewWriter(&out)
	_, err := w.Write(b)
	must(t, errors.Join(err, w.Close()))
	return out.Bytes()
}

func TestLinkTypes(t *testing.T) {
	withOptions := ip4(protoUDP)
	withOptions.Options = []layers.IPv4Option{{OptionType: 148, OptionLength: 4, OptionData: []byte{0, 0}}}
	hopByHop := gopacket.Payload{protoUDP, 0, 1, 4, 0, 0, 0, 0}
	macs := strings.Repeat("m", 12)
	for etherType, packet := range map[string][]byte{
		"\x08\x00": serialize(t, withOptions, udp(t, "data")),
		"\x86\xdd": serialize(t, ip6(0), hopByHop, udp(t, "data")),
	} {
		for _, c := range []struct {
			link   layers.LinkType
			header string
		}{
			{1, macs + etherType},
			{1, macs + "\x88\xa8\x00\x05\x81\x00\x00\x06" + etherType},
			{113, "\x00\x02\x00\x01\x00\x06mmmmmm\x00\x00" + etherType},
			{276, etherType + "\x00\x00\x00\x00\x00\x02\x00\x01\x02\x06mmmmmm\x00\x00"},
			{0, "\x02\x00\x00\x00"}, {108, "\x00\x00\x00\x02"}, {101, ""}, {228, ""}, {229, ""},
		} {
			frame := slices.Concat([]byte(c.header), packet, []byte("padding and FCS"))
			expect(t, pcapOf(t, c.link, snapLength, frame), "data")
			for snap := range len(c.header) + len(packet) {
				if stats := expect(t, pcapOf(t, c.link, snap, frame)); stats.Snapped != 1 {
					t.Errorf("link %d, snap length %d: %+v", c.link, snap, stats)
				}
			}
		}
	}
}

func TestOtherTrafficIsCounted(t *testing.T) {
	good := serialize(t, ip4(protoUDP), udp(t, "data"))
	stats := expect(t, pcapOf(t, 101, snapLength,
		serialize(t, ip4(layers.IPProtocolTCP), udp(t, "tcp")),
		serialize(t, ip6(layers.IPProtocolICMPv6), udp(t, "icmp")),
		good[:len(good)-1], good,
	), "data")
	if want := (Stats{Frames: 4, Datagrams: 1, Unrelated: 2, Malformed: 1}); !reflect.DeepEqual(stats, want) {
		t.Errorf("got %+v", stats)
	}
	warnings := expect(t, pcapOf(t, 127, snapLength, good)).Warnings()
	if len(warnings) != 1 || !strings.Contains(warnings[0], "link type 127") {
		t.Errorf("got %q", warnings)
	}
}

func TestFilesAsEditcapSavesThem(t *testing.T) {
	editcap := testenv.Tool(t, "editcap")
	original := sample(t, group4)
	want, _, err := readAll(original)
	if err != nil || len(want) != 3 || !want[1].Time.Equal(epoch.Add(45*time.Millisecond)) || want[1].Source.String() != "192.0.2.1:4001" {
		t.Fatalf("got %v, %v", want, err)
	}
	for _, args := range []string{"-F nsecpcap", "-F pcapng -a 1:note --capture-comment hello"} {
		cmd := exec.CommandContext(t.Context(), editcap, strings.Fields(args+" - -")...)
		cmd.Stdin = bytes.NewReader(original)
		file, err := cmd.Output()
		must(t, err)
		for _, file := range [][]byte{file, gzipped(t, file)} {
			if got, stats, err := readAll(file); err != nil || stats.CutOff || !reflect.DeepEqual(got, want) {
				t.Errorf("%s: got %v, %v", args, got, err)
			}
		}
	}
}

// mixedPcapng has an interface of raw IP and one of BSD loopback.
func mixedPcapng(t testing.TB) []byte {
	t.Helper()
	var file bytes.Buffer
	w, err := pcapgo.NewNgWriter(&file, layers.LinkTypeRaw)
	must(t, err)
	_, err = w.AddInterface(pcapgo.NgInterface{LinkType: layers.LinkTypeNull})
	must(t, err)
	for i, frame := range [][]byte{
		serialize(t, ip4(protoUDP), udp(t, "odd")),
		serialize(t, gopacket.Payload{30, 0, 0, 0}, ip6(protoUDP), udp(t, "even")),
	} {
		must(t, w.WritePacket(gopacket.CaptureInfo{Timestamp: epoch, InterfaceIndex: i, CaptureLength: len(frame), Length: len(frame)}, frame))
	}
	must(t, w.Flush())
	return file.Bytes()
}

func TestCutOffFilesKeepTheirWholeRecords(t *testing.T) {
	ng, classic := mixedPcapng(t), sample(t, group4)
	expect(t, slices.Concat(ng, ng), "odd", "even", "odd", "even")
	for cut := 1; cut < 16+42; cut++ { // anywhere in the last record
		if !expect(t, classic[:len(classic)-cut], "odd", "even").CutOff || !expect(t, ng[:len(ng)-cut], "odd").CutOff {
			t.Errorf("a cut of %d went unnoticed", cut)
		}
	}
	packed := gzipped(t, classic)
	expect(t, packed[:len(packed)-4], "odd", "even", "")
}

func TestBadFilesNameTheCause(t *testing.T) {
	vast := sample(t, group4)
	for _, field := range []int{16, 32, 36} { // snap length, and the first record's lengths
		binary.LittleEndian.PutUint32(vast[field:], 1<<30)
	}
	for want, file := range map[string][]byte{
		"empty": nil, "not a pcap": []byte("12:00:01 IP"), "zstd": []byte("\x28\xb5\x2f\xfd."),
		"within its header":     sample(t, group4)[:10],
		"damaged after frame 3": append(sample(t, group4), bytes.Repeat([]byte{0x7f}, 100)...),
		"over 16 MiB":           append(vast, make([]byte, 17<<20)...),
	} {
		if _, _, err := readAll(file); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("want %q, got %v", want, err)
		}
	}
}

// fragments cuts a datagram into packets of 16 bytes each.
func fragments(t testing.TB, v6 bool, id int, payload string) (packets [][]byte) {
	t.Helper()
	datagram := udp(t, payload)
	for at := 0; at < len(datagram); at += 16 {
		piece, more := datagram[at:min(at+16, len(datagram))], at+16 < len(datagram)
		header := ip4(protoUDP)
		header.Id, header.FragOffset = uint16(id), uint16(at/8)
		if more {
			header.Flags = layers.IPv4MoreFragments
		}
		packet := serialize(t, header, piece)
		if v6 {
			packet = serialize(t, ip6(protoFragment),
				&layers.IPv6Fragment{NextHeader: protoUDP, FragmentOffset: uint16(at / 8), MoreFragments: more, Identification: uint32(id)}, piece)
		}
		packets = append(packets, packet)
	}
	return packets
}

func TestFragments(t *testing.T) {
	first, second := strings.Repeat("first", 7), strings.Repeat("other", 7)
	for _, v6 := range []bool{false, true} {
		a, b, sameID := fragments(t, v6, 1, first), fragments(t, v6, 2, second), fragments(t, v6, 1, second)
		expect(t, pcapOf(t, 101, snapLength, a[2], b[0], a[0], a[0], b[1], a[1], b[2]), first, second)
		if stats := expect(t, pcapOf(t, 101, snapLength, a[0], a[2], sameID[0], sameID[1], sameID[2], b[1]), second); stats.Unassembled != 2 {
			t.Errorf("got %+v", stats)
		}
	}
}

func TestWaitingFragmentsAreBounded(t *testing.T) {
	var r reassembler
	for id := range uint32(3 * maxPartial) {
		r.add(ippacket.Packet{DatagramID: ippacket.DatagramID{ID: id}, More: true, Payload: make([]byte, 8)}, epoch)
	}
	if len(r.partials) != maxPartial {
		t.Errorf("%d datagrams wait", len(r.partials))
	}
	late := ippacket.Packet{DatagramID: r.partials[0].DatagramID, Offset: 8, Payload: make([]byte, 8)}
	if r.add(late, epoch.Add(time.Minute)) != nil || len(r.partials) != 1 {
		t.Error("fragments outlived their time")
	}
}

func TestFramesJoinedByOffloadAreCutApart(t *testing.T) {
	const header = "\x10\x10\x03\x00" + "\x00\x00\x00\x00" + "\x00\x07\x00\x01" // LCT, TSI 7, TOI 1
	full := header + strings.Repeat("\x10", 1400)
	decoy := header + strings.Repeat("x", 488) + header + strings.Repeat("y", 900)
	for _, packets := range [][]string{{full}, {full, full}, {decoy, full, full, header + "end"}, {header + "a", header + "b"}} {
		expect(t, pcapOf(t, 101, snapLength, serialize(t, ip4(protoUDP), udp(t, strings.Join(packets, "")))), packets...)
	}

	var file bytes.Buffer // a finished checksum shows a single datagram, whatever it holds
	w := NewWriter(&file, group4, group4, 0, epoch, Options{MTU: 9000})
	must(t, errors.Join(w.Write([]byte(full+full), []int{2 * len(full)}), w.Close()))
	expect(t, file.Bytes(), full+full)
}

func FuzzReader(f *testing.F) {
	f.Add(sample(f, group6))
	f.Add(mixedPcapng(f))
	f.Add(pcapOf(f, 101, snapLength, slices.Concat(fragments(f, false, 1, "some twenty bytes..."), fragments(f, true, 1, "some twenty bytes..."))...))
	f.Add(pcapOf(f, 101, snapLength, serialize(f, ip4(protoUDP), udp(f, strings.Repeat("\x10\x10\x03\x00\x00\x00\x00\x00\x00\x07\x00\x01", 3)))))
	f.Fuzz(func(t *testing.T, file []byte) {
		datagrams, stats, _ := readAll(file)
		if int64(len(datagrams)) != stats.Datagrams || stats.Unrelated+stats.Snapped+stats.Malformed > stats.Frames {
			t.Errorf("%d datagrams, but %+v", len(datagrams), stats)
		}
	})
}
