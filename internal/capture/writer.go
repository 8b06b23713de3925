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

	"example.com/flutecast/internal/mcast"
)

const (
	snapLength = 256 << 10
	// unlimitedRate spaces the timestamps when there is no rate.
	unlimitedRate = 10e9
)

// Options are the header values of a Writer's packets. Zero values are those of
// a socket: an MTU of 1500, and TTL 1 for a group or 64 for a host.
type Options struct{ MTU, TTL, DSCP int }

// A Writer records datagrams as Ethernet frames in a classic pcap file. It never
// waits: the timestamps show when each frame would have left.
type Writer struct {
	buffer       *bufio.Writer
	file         *pcapgo.Writer
	source, dest netip.AddrPort
	opts         Options
	maxDatagram  int
	err          error

	rate  float64
	start time.Time
	bytes int64 // on the wire since start

	frame []byte
	id    uint16
}

// NewWriter starts a capture whose clock reads start. Without a source it uses
// an address reserved for documentation. A fault in the arguments shows in Err,
// and in every Write.
func NewWriter(w io.Writer, source, dest netip.AddrPort, bitsPerSecond int64, start time.Time, opts Options) *Writer {
	dest = netip.AddrPortFrom(dest.Addr().Unmap(), dest.Port())
	addr, ttl := netip.MustParseAddr("2001:db8::1"), 64
	if dest.Addr().Is4() {
		addr = netip.MustParseAddr("192.0.2.1")
	}
	if dest.Addr().IsMulticast() {
		ttl = 1
	}
	opts.TTL = cmp.Or(opts.TTL, ttl)
	c := &Writer{
		buffer: bufio.NewWriterSize(w, snapLength),
		source: netip.AddrPortFrom(cmp.Or(source.Addr().Unmap(), addr), cmp.Or(source.Port(), dest.Port())),
		dest:   dest, opts: opts,
		rate: cmp.Or(float64(bitsPerSecond), unlimitedRate), start: start,
	}
	c.maxDatagram, c.err = mcast.MaxDatagram(dest.Addr(), cmp.Or(opts.MTU, mcast.DefaultMTU))
	c.err = cmp.Or(c.err, mcast.CheckHeader(dest, opts.TTL, opts.DSCP))
	if c.err == nil && c.source.Addr().Is4() != dest.Addr().Is4() {
		c.err = fmt.Errorf("source %v and destination %v differ in IP version", c.source.Addr(), dest.Addr())
	}
	c.file = pcapgo.NewWriter(c.buffer)
	if c.err == nil {
		c.err = c.file.WriteFileHeader(snapLength, layers.LinkTypeEthernet)
	}
	return c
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
	be := binary.BigEndian
	source, dest := c.source.Addr(), c.dest.Addr()
	length := uint16(udpHeader + len(payload))
	b = appendMAC(appendMAC(b, dest), source)
	if dest.Is4() {
		b = be.AppendUint16(b, etherIPv4)
		ip := len(b)
		c.id++
		b = be.AppendUint16(append(b, 0x45, byte(c.opts.DSCP<<2)), ipv4Header+length)
		b = append(be.AppendUint16(b, c.id), 0x40 /* don't fragment */, 0, byte(c.opts.TTL), protoUDP, 0, 0)
		b = appendAddr(appendAddr(b, source), dest)
		be.PutUint16(b[ip+10:], ^fold(sum(b[ip:])))
	} else {
		b = be.AppendUint32(be.AppendUint16(b, etherIPv6), 6<<28|uint32(c.opts.DSCP)<<22)
		b = append(be.AppendUint16(b, length), protoUDP, byte(c.opts.TTL))
		b = appendAddr(appendAddr(b, source), dest)
	}
	udp := len(b)
	for _, field := range [...]uint16{c.source.Port(), c.dest.Port(), length, 0} {
		b = be.AppendUint16(b, field)
	}
	b = append(b, payload...)
	be.PutUint16(b[udp+6:], cmp.Or(udpChecksum(source, dest, b[udp:]), 0xffff)) // 0 would mean "none"
	return b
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

func appendAddr(b []byte, addr netip.Addr) []byte {
	a := addr.As16()
	return append(b, a[16-addr.BitLen()/8:]...)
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
func (c *Writer) Source() netip.AddrPort { return c.source }

// Dest returns the address that the datagrams go to.
func (c *Writer) Dest() netip.AddrPort { return c.dest }

// Err returns the first error so far.
func (c *Writer) Err() error { return c.err }

// Close writes what is buffered. It leaves the underlying writer open.
func (c *Writer) Close() error { return cmp.Or(c.err, c.buffer.Flush()) }
