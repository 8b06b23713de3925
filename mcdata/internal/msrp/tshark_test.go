package msrp

import (
	"bytes"
	"errors"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/iotest"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"example.com/flutecast/internal/testenv"
)

// recording turns what two ends write into TCP segments, since a live capture needs root.
type recording struct {
	mu     sync.Mutex
	pcap   *pcapgo.Writer
	seq    [2]uint32
	frames int
}

type tap struct {
	net.Conn
	*recording
	end int
}

func (c tap) Write(p []byte) (int, error) {
	if err := c.record(c.end, p); err != nil {
		return 0, err
	}
	return c.Conn.Write(p)
}

func (r *recording) record(end int, p []byte) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.frames++
	hosts, ports := [2]net.IP{{192, 0, 2, 1}, {192, 0, 2, 2}}, [2]layers.TCPPort{40000, defaultPort}
	for segment := range slices.Chunk(p, 1460) {
		ip := &layers.IPv4{Version: 4, TTL: 64, Protocol: layers.IPProtocolTCP, SrcIP: hosts[end], DstIP: hosts[1-end]}
		tcp := &layers.TCP{SrcPort: ports[end], DstPort: ports[1-end], Seq: r.seq[end], Ack: r.seq[1-end], ACK: true, Window: 65535}
		r.seq[end] += uint32(len(segment))
		b := gopacket.NewSerializeBuffer()
		if err := gopacket.SerializeLayers(b, gopacket.SerializeOptions{FixLengths: true}, ip, tcp, gopacket.Payload(segment)); err != nil {
			return err
		}
		n := len(b.Bytes())
		if err := r.pcap.WritePacket(gopacket.CaptureInfo{Timestamp: time.Now(), CaptureLength: n, Length: n}, b.Bytes()); err != nil {
			return err
		}
	}
	return nil
}

// converse records a binding, a short, an empty, a chunked, an aborted and a refused message.
func converse(t *testing.T) (pcap []byte, frames int) {
	var capture bytes.Buffer
	r := &recording{pcap: pcapgo.NewWriter(&capture)}
	if err := r.pcap.WriteFileHeader(65535, layers.LinkTypeRaw); err != nil {
		t.Fatal(err)
	}
	a, b := net.Pipe()
	config, _ := collect()
	activeURI, passiveURI := ActiveURI(false), NewURI(false, "192.0.2.2", defaultPort)
	active, passive := newSession(tap{a, r, 0}, a, activeURI, passiveURI, Config{}), newSession(tap{b, r, 1}, b, passiveURI, activeURI, config)
	go active.run(nil)
	go passive.run(nil)
	if err := errors.Join(active.bind(t.Context()), send(t, active, []byte("a;b;c")), send(t, active, nil), send(t, active, random(150_000))); err != nil {
		t.Fatal(err)
	}
	if active.Send(t.Context(), OctetsHeader, 9000, io.MultiReader(bytes.NewReader(random(3000)), iotest.ErrReader(io.ErrClosedPipe))) == nil {
		t.Fatal("the abort went unnoticed")
	}
	wantStatus(t, active.Send(t.Context(), "text/x-other", 1, strings.NewReader("x")), StatusUnsupportedType, "")
	active.Close()
	passive.Close()
	return capture.Bytes(), r.frames
}

func TestTsharkDissectsEveryFrame(t *testing.T) {
	tshark := testenv.Tool(t, "tshark")
	pcap, frames := converse(t)
	path := filepath.Join(t.TempDir(), "msrp.pcap")
	if err := os.WriteFile(path, pcap, 0o600); err != nil {
		t.Fatal(err)
	}
	out, err := exec.CommandContext(t.Context(), tshark, "-n", "-r", path, "-Y", "msrp || _ws.malformed", "-T", "fields", "-E", "separator=|",
		"-e", "_ws.malformed", "-e", "msrp.method", "-e", "msrp.status.code", "-e", "msrp.byte.range", "-e", "msrp.cnt.flg", "-e", "msrp.status").Output()
	if err != nil {
		t.Fatal(err)
	}
	got := strings.Split(strings.TrimSpace(string(out)), "\n")
	want := append(slices.Repeat([]string{"||200||$|"}, 8),
		"|SEND||1-0/0|$|", "|SEND||1-5/5|$|", "|SEND||1-0/0|$|",
		"|SEND||1-*/150000|+|", "|SEND||65537-*/150000|+|", "|SEND||131073-*/150000|$|",
		"|SEND||1-*/9000|+|", "|SEND||3001-3000/9000|#|", "|SEND||1-1/1|$|", "||415||$|",
		"|REPORT||1-5/5|$|000 200 OK", "|REPORT||1-0/0|$|000 200 OK", "|REPORT||1-150000/150000|$|000 200 OK")
	slices.Sort(got)
	slices.Sort(want)
	if !slices.Equal(got, want) || len(got) != frames {
		t.Fatalf("of %d frames tshark found\n%s\nwant\n%s", frames, strings.Join(got, "\n"), strings.Join(want, "\n"))
	}
}
