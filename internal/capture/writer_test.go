package capture

import (
	"bytes"
	"io"
	"net/netip"
	"os/exec"
	"strings"
	"testing"
	"time"

	"example.com/flutecast/internal/testenv"
)

var (
	epoch  = time.Unix(1_700_000_000, 0).UTC()
	group4 = netip.MustParseAddrPort("239.200.2.3:4001")
	group6 = netip.MustParseAddrPort("[ff15::a:b]:4001")
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// sample is a capture at 8 kbit/s, where a byte takes a millisecond.
func sample(t testing.TB, dest netip.AddrPort) []byte {
	t.Helper()
	var file bytes.Buffer
	w := NewWriter(&file, netip.AddrPort{}, dest, 8000, epoch, Options{TTL: 7, DSCP: 46})
	must(t, w.Write([]byte("oddeven"), []int{3, 4}))
	w.Skip(time.Second)
	must(t, w.Write(nil, []int{0}))
	must(t, w.Close())
	return file.Bytes()
}

func TestTsharkAcceptsTheFrames(t *testing.T) {
	tshark := testenv.Tool(t, "tshark")
	args := strings.Fields("-n -r - -o ip.check_checksum:true -o udp.check_checksum:true -T fields -E separator=,")
	for field := range strings.FieldsSeq(`frame.time_epoch eth.dst ip.ttl ip.dsfield.dscp ip.checksum.status
		ipv6.hlim ipv6.tclass.dscp udp.dstport udp.checksum.status udp.payload`) {
		args = append(args, "-e", field)
	}
	cmd := exec.CommandContext(t.Context(), tshark, args...)
	const fileHeader = 24
	cmd.Stdin = bytes.NewReader(append(sample(t, group4), sample(t, group6)[fileHeader:]...))
	got, err := cmd.Output()
	must(t, err)
	// A checksum status of 1 is "good".
	const want = `1700000000.000000000,01:00:5e:48:02:03,7,46,1,,,4001,1,6f6464
1700000000.045000000,01:00:5e:48:02:03,7,46,1,,,4001,1,6576656e
1700000001.091000000,01:00:5e:48:02:03,7,46,1,,,4001,1,
1700000000.000000000,33:33:00:0a:00:0b,,,,7,46,4001,1,6f6464
1700000000.065000000,33:33:00:0a:00:0b,,,,7,46,4001,1,6576656e
1700000001.131000000,33:33:00:0a:00:0b,,,,7,46,4001,1,
`
	if strings.ReplaceAll(string(got), "\r", "") != want {
		t.Errorf("got:\n%swant:\n%s", got, want)
	}
}

func TestWriterRefusals(t *testing.T) {
	for want, w := range map[string]*Writer{
		"MTU 100":      NewWriter(io.Discard, netip.AddrPort{}, group4, 0, epoch, Options{MTU: 100}),
		"TTL 300":      NewWriter(io.Discard, netip.AddrPort{}, group4, 0, epoch, Options{TTL: 300}),
		"IP version":   NewWriter(io.Discard, netip.MustParseAddrPort("10.0.0.1:1"), group6, 0, epoch, Options{}),
		"allows 1232":  NewWriter(io.Discard, netip.AddrPort{}, group6, 0, epoch, Options{MTU: 1280}),
		"give a group": NewWriter(io.Discard, netip.AddrPort{}, netip.AddrPort{}, 0, epoch, Options{}),
	} {
		if err := w.Write(make([]byte, 1233), []int{1233}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("want %q, got %v", want, err)
		}
	}
}

func TestWriterAllocatesNothing(t *testing.T) {
	w := NewWriter(io.Discard, netip.AddrPort{}, group6, 0, epoch, Options{})
	buf, lengths := make([]byte, 2800), []int{1400, 1400}
	if allocs := testing.AllocsPerRun(100, func() { must(t, w.Write(buf, lengths)) }); allocs > 0 {
		t.Errorf("%v allocations", allocs)
	}
}
