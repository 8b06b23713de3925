package core

import (
	"encoding/json"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/gopacket/gopacket/layers"
	"golang.org/x/sys/unix"

	"example.com/flutecast/internal/capture"
	"example.com/flutecast/internal/ippacket"
	"example.com/flutecast/internal/mcast"
	"example.com/flutecast/internal/status"
	"example.com/flutecast/internal/testenv"
)

// xmbSession makes an active push session with more properties, and returns its push URL.
func xmbSession(t *testing.T, properties string) string {
	t.Helper()
	service := "/xmb/v1.0/services/" + find(t, call("", "POST", "/xmb/v1.0/services", nil), `"service-res-id": ?(\d+)`)
	expect(t, call("", "PATCH", service, strings.NewReader(`{"service-announcement-mode": "SACH"}`)), "200")
	session := service + "/sessions/" + find(t, call("", "POST", service+"/sessions", nil), `"session-res-id": ?(\d+)`)
	expect(t, call("", "PATCH", session, strings.NewReader(properties)), "200")
	active := fmt.Sprintf(`{"session-start": %d, "files-session": {"ingest-mode": "Push"}}`, time.Now().Unix())
	return find(t, call("", "PATCH", session, strings.NewReader(active)), `"push-url": ?"([^"]+)"`)
}

func snapshot(t *testing.T) status.Snapshot {
	t.Helper()
	var view struct{ BMSC status.Snapshot }
	check(t, json.Unmarshal([]byte(strings.TrimPrefix(call("", "GET", "/status", nil), "200 ")), &view))
	return view.BMSC
}

// broadcast has a server send a file, and stops it once that and the announcement have left.
func broadcast(t *testing.T, content string, args ...string) {
	t.Helper()
	server := serve(t, t.TempDir(), "bmsc: {session-rate: 10M}", args...)
	expect(t, call("", "PUT", xmbSession(t, `{}`)+"served.bin", strings.NewReader(content)), "20")
	until(t, "the file is sent", func() bool { return snapshot(t).Totals.SentFiles == 1 })
	server.kill()
}

// replay checks that a capture holds a file of send's, one of serve's, and the announcement channel.
func replay(t *testing.T, pcap, content string) {
	t.Helper()
	out := t.TempDir()
	expect(t, flutecast(t, "inspect", pcap).wait(0), "-> 239.192.70.67:4001, TSI 1", "-> 239.192.70.68:4001, TSI 0")
	received := flutecast(t, "recv", "--pcap", pcap, "--out", out).wait(0)
	sameFile(t, filepath.Join(out, "sent.bin"), content)
	sameFile(t, find(t, received, `(\S+served.bin)`), content)
}

func testTunnel(t *testing.T) {
	const gateway = peerAddress + ":5000"
	stop, content := record(t, "lo"), random(50_000)
	file := write(t, "sent.bin", content)
	// Without offload the capture has each packet as a wire would.
	flutecast(t, "send", file, "--tunnel", gateway, "--no-offload", "--rate", "10M", "--ttl", "9", "--mtu", "1400").wait(0)
	flutecast(t, "send", write(t, "six.bin", content[:9000]), "--tunnel", gateway, "--no-offload", "--group", "[ff15::1]:4001", "--mtu", "1400").wait(0)
	plain := stop()
	fields := run(t, "", testenv.Tool(t, "tshark"), "-n", "-r", plain, "-d", "udp.port==5000,ip", "-d", "udp.port==4001,alc", "-Y", "udp.port == 5000 && !icmp",
		"-o", "ip.check_checksum:TRUE", "-o", "udp.check_checksum:TRUE", "-T", "fields", "-e", "ip.len", "-e", "frame.protocols",
		"-e", "ip.dst", "-e", "ipv6.dst", "-e", "ip.ttl", "-e", "ip.checksum.status", "-e", "udp.checksum.status")
	expect(t, fields, "239.192.70.67\t\t64,9\t1,1\t", "ff15::1")
	for line := range strings.Lines(fields) {
		// The outer UDP checksum is left to the card, which loopback lacks.
		if size, _ := strconv.Atoi(find(t, line, `^(\d+)`)); size > 1400 || !strings.Contains(line, ":udp:alc") || !strings.HasSuffix(line, ",1\n") {
			t.Fatalf("tshark reads: %s", line)
		}
	}

	stop = record(t, "lo")
	expect(t, flutecast(t, "send", file, "--tunnel", gateway).wait(0), "sendmmsg+gso")
	broadcast(t, content, "--tunnel", gateway)
	replay(t, stop(), content)
}

// testTUN stands in for srsmbms, which reads IPv4 packets from a TUN device and sends each on in GTP-U.
func testTUN(t *testing.T) {
	fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		testenv.Missing(t, "no TUN devices: "+err.Error())
	}
	request, _ := unix.NewIfreq("sgi_mb")
	request.SetUint16(unix.IFF_TUN | unix.IFF_NO_PI)
	check(t, unix.IoctlIfreq(fd, unix.TUNSETIFF, request))
	device := os.NewFile(uintptr(fd), "sgi_mb")
	defer device.Close()
	testenv.IP(t, "addr add 172.16.0.254/24 dev sgi_mb", "link set sgi_mb up")

	const last = "the end of the capture"
	m1 := ippacket.Flow{Source: netip.MustParseAddrPort("192.0.2.1:2153"), Dest: netip.MustParseAddrPort("239.255.0.1:2153"), TTL: 1}
	done := make(chan []byte)
	go func() {
		done <- copyPackets(device, layers.LinkTypeRaw, func(p []byte) ([]byte, bool) {
			gtp := []byte{0x30, 0xff, byte(len(p) >> 8), byte(len(p)), 0, 0, 0xaa, 0xaa}
			return m1.Append(nil, slices.Concat(gtp, p)), strings.HasSuffix(string(p), last)
		})
	}()
	content := random(50_000)
	flutecast(t, "send", write(t, "sent.bin", content), "--iface", "sgi_mb", "--rate", "10M", "--mtu", "1400").wait(0)
	broadcast(t, content, "--iface", "sgi_mb")
	conn, err := net.Dial("udp", "172.16.0.1:9")
	check(t, err)
	defer conn.Close()
	_, err = conn.Write([]byte(last))
	check(t, err)
	replay(t, write(t, "m1.pcap", string(next(t, done))), content)
}

func testBearerCarriesFiles(t *testing.T) {
	data, config := t.TempDir(), mb2Config("link-rate: 2M", "")
	server := serve(t, data, config, "--iface", "lan0")
	as := startAS(t, bmscHost, ourAddress)
	answer := as.bearer(1, 0, qos(1e6, 8e6, 2), area1)
	port := find(t, answer, `BMSC-Address=(\S+)`) + ":" + find(t, answer, `BMSC-Port=(\d+)`)
	server.kill()
	serve(t, data, config, "--iface", "lan0")

	// A bulk session fills the link. The file comes to the bearer all at once, and then waits only for its turn.
	expect(t, call("", "PUT", xmbSession(t, `{"x-delivery": {"carousel": {"mode": "back-to-back"}}}`)+"bulk.bin", strings.NewReader(random(1<<20))), "20")
	until(t, "the session sends", func() bool { return snapshot(t).Sessions[0].Counters.Packets > 10 })
	stop, out, content := record(t, "lan1"), t.TempDir(), random(100_000)
	recv := flutecast(t, "recv", "--iface", "lan0", "--out", out, "--count", "1")
	recv.await("239.192.70.67")
	flutecast(t, "send", write(t, "sent.bin", content), "--tunnel", port, "--rate", "max", "--expect-loss", "0%").wait(0)
	recv.wait(0)
	sameFile(t, filepath.Join(out, "sent.bin"), content)
	sent := snapshot(t).Sessions[0].Counters.Packets
	until(t, "the session goes on", func() bool { return snapshot(t).Sessions[0].Counters.Packets > sent })
	if bearer, others := countBetween(t, stop()); bearer < 70 || others > bearer/3 { // equal shares would be one for one
		t.Errorf("%d other packets left among the bearer's %d", others, bearer)
	} else {
		t.Logf("%d other packets left among the bearer's %d", others, bearer)
	}

	// What the port must not forward.
	flow := ippacket.Flow{Source: netip.MustParseAddrPort("10.9.0.2:9"), TTL: 1}
	for _, c := range []struct {
		reason, from, dest string
		count              int
	}{
		{"source", "127.0.0.1", "239.1.1.1:9", 1},
		{"destination", peerAddress, "10.9.0.3:9", 1},
		{"packet", peerAddress, "239.1.1.1:0", 1},
		{"rate", peerAddress, "239.1.1.1:9", 100},
	} {
		conn, err := net.DialUDP("udp", &net.UDPAddr{IP: net.ParseIP(c.from)}, net.UDPAddrFromAddrPort(netip.MustParseAddrPort(port)))
		check(t, err)
		flow.Dest = netip.MustParseAddrPort(c.dest)
		packet := flow.Append(nil, make([]byte, 1400))
		until(t, "a drop is counted for its "+c.reason, func() bool {
			for range c.count {
				_, _ = conn.Write(packet)
			}
			return metric(t, `mb2_dropped_packets_total{reason="`+c.reason+`"}`) != "0"
		})
		conn.Close()
	}
}

// countBetween counts a capture's packets to the default group, and the others between them.
func countBetween(t *testing.T, pcap string) (ours, others int) {
	t.Helper()
	file, err := os.Open(pcap)
	check(t, err)
	defer file.Close()
	packets, err := capture.NewReader(file)
	check(t, err)
	for since := 0; ; {
		switch d, err := packets.Next(); {
		case err != nil:
			return ours, others
		case d.Dest == mcast.DefaultGroup:
			ours, others, since = ours+1, others+since, 0
		case ours > 0:
			since++
		}
	}
}
