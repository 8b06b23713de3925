package capture

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"example.com/flutecast/internal/ippacket"
)

// maxRecord bounds the bytes read for one packet, and so the memory that a
// damaged length can claim.
const maxRecord = 16 << 20

// A Datagram is one UDP payload. Data is valid until the next call of Next.
type Datagram struct {
	Time         time.Time
	Source, Dest netip.AddrPort
	Data         []byte
}

// Stats tells what became of a capture's frames.
type Stats struct {
	Frames    int64 `json:"frames"`
	Datagrams int64 `json:"datagrams"`
	Unrelated int64 `json:"unrelated"` // frames that are not UDP
	Snapped   int64 `json:"snapped"`   // UDP frames cut short by the snap length
	Malformed int64 `json:"malformed"`
	// Unassembled counts datagrams whose fragments never added up.
	Unassembled int64 `json:"unassembled"`
	// Joined counts frames that offload had made of several datagrams.
	Joined int64 `json:"joined"`
	// Tunnelled counts frames that were looked into: IP in UDP, or in GTP-U.
	Tunnelled int64 `json:"tunnelled,omitempty"`
	// UnknownLinks counts frames of link types that cannot be read, by type.
	UnknownLinks map[int]int64 `json:"unknown_links,omitempty"`
	CutOff       bool          `json:"cut_off"` // the file ends in the middle of a record
}

// Warnings puts into words whatever may have cost datagrams.
func (s Stats) Warnings() []string {
	var warnings []string
	add := func(n int64, text string) {
		if n > 0 {
			warnings = append(warnings, fmt.Sprintf("%d of %d frames %s", n, s.Frames, text))
		}
	}
	add(s.Snapped, "were cut short by the snap length: capture again with tcpdump -s 0")
	add(s.Malformed, "have damaged IP or UDP headers")
	add(s.Unassembled, "are fragments of datagrams that are not all there: a capture filter on the port drops later fragments")
	for _, link := range slices.Sorted(maps.Keys(s.UnknownLinks)) {
		add(s.UnknownLinks[link], fmt.Sprintf("have link type %d, which is not supported", link))
	}
	if s.CutOff {
		warnings = append(warnings, "the capture ends in the middle of a record")
	}
	return warnings
}

// A Reader yields the UDP datagrams of a capture, and for a tunnel those inside it. It
// does not reject wrong checksums: a capture made on the sender has them whenever the card adds them.
type Reader struct {
	input     *io.LimitedReader
	frames    gopacket.ZeroCopyPacketDataSource
	link      layers.LinkType // of a classic pcap; pcapng has one for each interface
	fragments reassembler
	stats     Stats
	protocols map[string]int64 // datagrams, by what they look like
	err       error

	last      Datagram
	rest      []byte // datagrams of a joined frame that are still to come
	stride    int
	tunnelled []byte // packets of a tunnel's datagram that are still to come
}

// NewReader reads the header of a pcap or pcapng file, which may be gzipped.
func NewReader(r io.Reader) (*Reader, error) {
	in := bufio.NewReaderSize(r, 64<<10)
	if magic, _ := in.Peek(2); string(magic) == "\x1f\x8b" {
		plain, err := gzip.NewReader(in)
		if err != nil {
			return nil, fmt.Errorf("read the gzipped capture: %w", err)
		}
		in = bufio.NewReaderSize(plain, 64<<10)
	}
	magic, err := in.Peek(4)
	if len(magic) == 0 && errors.Is(err, io.EOF) {
		return nil, errors.New("the capture is empty")
	}
	c := &Reader{input: &io.LimitedReader{R: in, N: maxRecord}}
	switch {
	case err != nil:
	case string(magic) == "\n\r\r\n":
		c.frames, err = pcapgo.NewNgReader(c.input, pcapgo.NgReaderOptions{WantMixedLinkType: true})
	case bytes.HasPrefix(magic, []byte("\xa1\xb2")) || bytes.HasSuffix(magic, []byte("\xb2\xa1")):
		var file *pcapgo.Reader
		if file, err = pcapgo.NewReader(c.input); err == nil {
			c.frames, c.link = file, file.LinkType()
		}
	default:
		return nil, notCapture(string(magic))
	}
	if isEOF(err) {
		return nil, errors.New("the capture ends within its header")
	}
	if err != nil {
		return nil, fmt.Errorf("read the capture's header: %w", err)
	}
	return c, nil
}

func notCapture(magic string) error {
	for prefix, format := range map[string]string{
		"PK\x03\x04": "zip", "\x28\xb5\x2f\xfd": "zstd", "\xfd7zX": "xz", "BZh": "bzip2", "\x04\x22\x4d\x18": "lz4",
	} {
		if strings.HasPrefix(magic, prefix) {
			return fmt.Errorf("the capture is packed with %s: unpack it first", format)
		}
	}
	return fmt.Errorf("not a pcap or pcapng capture: it starts with %q", magic)
}

func isEOF(err error) bool { return errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) }

// Next returns the next datagram, or io.EOF at the end, which may come in the
// middle of a record.
func (c *Reader) Next() (Datagram, error) {
	for c.rest == nil {
		if c.err != nil {
			return Datagram{}, c.err
		}
		if len(c.tunnelled) > 0 {
			c.readTunnelled()
		} else {
			c.err = c.readFrame()
		}
	}
	n := min(c.stride, len(c.rest))
	c.last.Data, c.rest = c.rest[:n:n], c.rest[n:]
	if len(c.rest) == 0 {
		c.rest = nil
	}
	c.stats.Datagrams++
	c.count(c.last)
	return c.last, nil
}

func (c *Reader) readFrame() error {
	c.input.N = maxRecord
	frame, info, err := c.frames.ZeroCopyReadPacketData()
	switch {
	case err != nil && c.input.N == 0:
		return fmt.Errorf("the capture is damaged after frame %d: a record is over 16 MiB", c.stats.Frames)
	case isEOF(err):
		c.stats.CutOff = !errors.Is(err, io.EOF) || info.CaptureLength > 0
		c.fragments.abandonAll()
		return io.EOF
	case err != nil:
		return fmt.Errorf("the capture is damaged after frame %d: %w", c.stats.Frames, err)
	}
	c.stats.Frames++
	if !info.Timestamp.IsZero() { // a simple packet block has none
		c.last.Time = info.Timestamp
	}
	link := c.link
	if len(info.AncillaryData) > 0 {
		link, _ = info.AncillaryData[0].(layers.LinkType)
	}
	ip, err := stripLink(link, frame)
	if err == nil {
		err = c.decode(ip, true)
	}
	switch {
	case errors.Is(err, ippacket.ErrShort) && info.CaptureLength < info.Length:
		c.stats.Snapped++
	case errors.Is(err, errUnknownLink):
		if c.stats.UnknownLinks == nil {
			c.stats.UnknownLinks = map[int]int64{}
		}
		c.stats.UnknownLinks[int(link)]++
	default:
		c.countFault(err)
	}
	return nil
}

func (c *Reader) countFault(err error) {
	if errors.Is(err, ippacket.ErrUnrelated) {
		c.stats.Unrelated++
	} else if err != nil {
		c.stats.Malformed++
	}
}

// decode leaves a packet's UDP payload, if it has one, in c.rest. That of an
// outer packet goes to c.tunnelled instead, if it holds packets itself.
func (c *Reader) decode(ip []byte, outer bool) error {
	p, err := ippacket.Parse(ip)
	if err != nil {
		return err
	}
	fragmented := p.Fragmented()
	if fragmented {
		if p.Payload = c.fragments.add(p, c.last.Time); p.Payload == nil {
			return nil
		}
	}
	udp, err := p.UDP()
	if err != nil {
		return err
	}
	if inner, _ := unwrap(udp.Data); outer && inner != nil {
		c.tunnelled = udp.Data
		c.stats.Tunnelled++
		return nil
	}
	c.last.Source, c.last.Dest = udp.Source, udp.Dest
	c.rest, c.stride = udp.Data, len(udp.Data)
	// A frame with a finished checksum has been on a wire, and is one datagram.
	if stride := joinedStride(c.rest); stride > 0 && outer && !fragmented && !udp.Checks() {
		c.stride = stride
		c.stats.Joined++
	}
	return nil
}

// readTunnelled takes the next packet of a tunnel's datagram, which has several if offload joined them.
func (c *Reader) readTunnelled() {
	var inner []byte
	if inner, c.tunnelled = unwrap(c.tunnelled); inner == nil {
		c.stats.Malformed++
		return
	}
	c.countFault(c.decode(inner, false))
}

// Stats returns the totals so far.
func (c *Reader) Stats() Stats {
	stats := c.stats
	stats.Unassembled, stats.UnknownLinks = c.fragments.abandoned, maps.Clone(stats.UnknownLinks)
	return stats
}
