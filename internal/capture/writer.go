// Package capture writes UDP datagrams to pcap files, and reads them from pcap
// and pcapng files as tcpdump and Wireshark save them.
package capture

import (
	"bufio"
	"cmp"
	"encoding/binary"
	"fmt"
	"io"
	"net/netip"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"example.com/flutecast/internal/ippacket"
	"example.com/flutecast/internal/mcast"
	"example.com/flutecast/internal/tunnel"
)

const (
	snapLength = 256 << 10
	// unlimitedRate spaces the timestamps when there is no rate.
	unlimitedRate = 10e9
)

// Options are the header values of a Writer's packets. Zero values are those of
// a socket: an MTU of 1500, and TTL 1 for a group or 64 for a host.
type Options struct {
	MTU, TTL, DSCP int
	Tunnel         netip.AddrPort // if set, each packet is inside a datagram to it
}

// A Writer records datagrams as Ethernet frames in a classic pcap file. It never
// waits: the timestamps show when each frame would have left.
type Writer struct {
	buffer      *bufio.Writer
	file        *pcapgo.Writer
	flow        ippacket.Flow
	tunnel      *ippacket.Flow // nil without one
	maxDatagram int
	err         error

	rate  float64
	start time.Time
	bytes int64 // on the wire since start

	frame, inner []byte
}

// NewWriter starts a capture whose clock reads start. Without a source it uses
// an address reserved for documentation. A fault in the arguments shows in Err,
// and in every Write.
func NewWriter(w io.Writer, source, dest netip.AddrPort, bitsPerSecond int64, start time.Time, opts Options) *Writer {
	dest = netip.AddrPortFrom(dest.Addr().Unmap(), dest.Port())
	c := &Writer{
		buffer: bufio.NewWriterSize(w, snapLength), flow: newFlow(source, dest, opts.TTL, opts.DSCP),
		rate: cmp.Or(float64(bitsPerSecond), unlimitedRate), start: start,
	}
	c.maxDatagram, c.err = tunnel.MaxDatagram(opts.Tunnel, dest.Addr(), cmp.Or(opts.MTU, mcast.DefaultMTU))
	if opts.Tunnel.IsValid() {
		c.tunnel = new(newFlow(netip.AddrPort{}, opts.Tunnel, 0, opts.DSCP))
	}
	c.err = cmp.Or(c.err, mcast.CheckHeader(dest, c.flow.TTL, opts.DSCP))
	if from := c.flow.Source.Addr(); c.err == nil && from.Is4() != dest.Addr().Is4() {
		c.err = fmt.Errorf("source %v and destination %v differ in IP version", from, dest.Addr())
	}
	c.file = pcapgo.NewWriter(c.buffer)
	if c.err == nil {
		c.err = c.file.WriteFileHeader(snapLength, layers.LinkTypeEthernet)
	}
	return c
}

func newFlow(source, dest netip.AddrPort, ttl, dscp int) ippacket.Flow {
	addr, usualTTL := netip.MustParseAddr("2001:db8::1"), 64
	if dest.Addr().Is4() {
		addr = netip.MustParseAddr("192.0.2.1")
	}
	if dest.Addr().IsMulticast() {
		usualTTL = 1
	}
	source = netip.AddrPortFrom(cmp.Or(source.Addr().Unmap(), addr), cmp.Or(source.Port(), dest.Port()))
	return ippacket.Flow{Source: source, Dest: dest, TTL: cmp.Or(ttl, usualTTL), DSCP: dscp}
}

// Write records the datagrams that lie end to end in buf.
func (c *Writer) Write(buf []byte, lengths []int) error {
	if err := cmp.Or(c.err, mcast.CheckBatch(buf, lengths, c.maxDatagram)); err != nil {
		return err
	}
	for _, n := range lengths {
		c.frame = c.appendFrame(c.frame[:0], buf[:n])
		info := gopacket.CaptureInfo{Timestamp: c.Now(), CaptureLength: len(c.frame), Length: len(c.frame)}
		if c.err = c.file.WritePacket(info, c.frame); c.err != nil {
			return c.err
		}
		c.bytes += int64(len(c.frame))
		buf = buf[n:]
	}
	return nil
}

func (c *Writer) appendFrame(b, payload []byte) []byte {
	outer := &c.flow
	if c.tunnel != nil {
		c.inner = c.flow.Append(c.inner[:0], payload)
		outer, payload = c.tunnel, c.inner
	}
	etherType := uint16(etherIPv6)
	if outer.Dest.Addr().Is4() {
		etherType = etherIPv4
	}
	b = appendMAC(appendMAC(b, outer.Dest.Addr()), outer.Source.Addr())
	return outer.Append(binary.BigEndian.AppendUint16(b, etherType), payload)
}

// appendMAC maps a group as RFC 1112 and RFC 2464 do, and gives a host a
// locally administered address.
func appendMAC(b []byte, addr netip.Addr) []byte {
	a := addr.As16()
	switch {
	case !addr.IsMulticast():
		return append(b, 0x02, 0, a[12], a[13], a[14], a[15])
	case addr.Is4():
		return append(b, 0x01, 0, 0x5e, a[13]&0x7f, a[14], a[15])
	}
	return append(b, 0x33, 0x33, a[12], a[13], a[14], a[15])
}

// Now returns the time at which the next frame would leave.
func (c *Writer) Now() time.Time {
	return c.start.Add(time.Duration(float64(c.bytes) * 8 * float64(time.Second) / c.rate))
}

// Skip moves the clock on, for a pause in sending.
func (c *Writer) Skip(d time.Duration) { c.start, c.bytes = c.Now().Add(max(d, 0)), 0 }

// MaxDatagram returns the largest UDP payload that fits the MTU.
func (c *Writer) MaxDatagram() int { return c.maxDatagram }

// Source returns the address that the datagrams come from.
func (c *Writer) Source() netip.AddrPort { return c.flow.Source }

// Dest returns the address that the datagrams go to.
func (c *Writer) Dest() netip.AddrPort { return c.flow.Dest }

// Err returns the first error so far.
func (c *Writer) Err() error { return c.err }

// Close writes what is buffered. It leaves the underlying writer open.
func (c *Writer) Close() error { return cmp.Or(c.err, c.buffer.Flush()) }
