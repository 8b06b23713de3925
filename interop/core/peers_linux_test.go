package core

import (
	"bytes"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"
	"golang.org/x/sys/unix"

	"example.com/flutecast/internal/peers"
	"example.com/flutecast/internal/testenv"
)

const agentHost = "dra.example.org"

// node is python-diameter, in the notation of diameter_peer.py.
type node struct{ *process }

func startNode(t *testing.T, application, host, peerHost, peerAt, role string) node {
	t.Helper()
	python, err := peers.Python()
	if err != nil {
		testenv.Missing(t, err.Error())
	}
	script := filepath.Join(testenv.Root(t), "interop", "python", "diameter_peer.py")
	n := node{start(t, python, script, application, host, peerAddress, peerHost, peerAt, role)}
	n.await("started")
	return n
}

func (n node) say(format string, args ...any) {
	n.t.Helper()
	_, err := fmt.Fprintf(n.input, format+"\n", args...)
	check(n.t, err)
}

// ask sends a request, and returns its answer.
func (n node) ask(command int, avps string) string {
	n.t.Helper()
	n.say("request %d %s", command, avps)
	return n.await(fmt.Sprintf("answer %d ", command))
}

// agent is freeDiameter as a relay, which connects to one server and takes any client of the realm.
type agent struct{ *process }

func startAgent(t *testing.T, serverHost, serverAt string) agent {
	t.Helper()
	daemon, dir := testenv.Tool(t, "freeDiameterd"), t.TempDir()
	certificate, key := filepath.Join(dir, "certificate.pem"), filepath.Join(dir, "key.pem") // it wants one even without TLS
	run(t, "", testenv.Tool(t, "openssl"), "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1", "-nodes",
		"-subj", "/CN="+agentHost, "-out", certificate, "-keyout", key)
	config := fmt.Sprintf(`Identity = %q; Realm = "example.org"; ListenOn = %q; Port = 3868; SecPort = 0; No_SCTP; No_IPv6; TcTimer = 1;
		TLS_Cred = %q, %q; TLS_CA = %[3]q; TLS_DH_Bits = 1024;
		LoadExtension = "acl_wl.fdx" : %[5]q;
		ConnectPeer = %q { ConnectTo = %q; No_TLS; };`,
		agentHost, agentAddress, certificate, key, write(t, "clients", "ALLOW_IPSEC *.example.org\n"), serverHost, serverAt)
	a := agent{start(t, daemon, "-c", write(t, "agent.conf", config))}
	a.awaitOpen(serverHost)
	return a
}

// awaitOpen returns once the agent relays for a host. It does nothing without an agent.
func (a agent) awaitOpen(host string) {
	if a.process != nil {
		a.t.Helper()
		a.await("-> 'STATE_OPEN'\t'" + host)
	}
}

// record captures what arrives on a device: lo has all unicast, and lan1 the multicast of
// lan0. The function that it returns ends the capture, and gives its file.
func record(t *testing.T, device string) func() string {
	t.Helper()
	ifi, err := net.InterfaceByName(device)
	check(t, err)
	const allProtocols = unix.ETH_P_ALL << 8 // in network order
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	check(t, err)
	check(t, unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 1)) // or each would come twice
	check(t, unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, 16<<20))
	check(t, unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: allProtocols, Ifindex: ifi.Index}))
	socket := os.NewFile(uintptr(fd), "capture")
	t.Cleanup(func() { socket.Close() })
	const last = "the end of the capture"
	done := make(chan []byte, 1)
	go func() {
		done <- copyPackets(socket, layers.LinkTypeEthernet, func(p []byte) ([]byte, bool) { return p, bytes.HasSuffix(p, []byte(last)) })
	}()
	return func() string {
		from := map[string]string{"lo": "127.0.0.1", "lan1": ourAddress}[device]
		conn, err := net.DialUDP("udp", &net.UDPAddr{IP: net.ParseIP(from)}, &net.UDPAddr{IP: net.IPv4(239, 9, 9, 9), Port: 9})
		check(t, err)
		defer conn.Close()
		until(t, "the capture ends", func() bool { _, _ = conn.Write([]byte(last)); return len(done) > 0 })
		return write(t, device+".pcap", string(<-done))
	}
}

// copyPackets makes a pcap of the packets that a device gives, as edit returns them, until edit says to end.
func copyPackets(device *os.File, link layers.LinkType, edit func([]byte) (packet []byte, end bool)) []byte {
	var file bytes.Buffer
	w, b := pcapgo.NewWriter(&file), make([]byte, 128<<10)
	_ = w.WriteFileHeader(uint32(len(b)), link) // a buffer takes all
	for {
		n, err := device.Read(b)
		packet, end := edit(b[:n])
		if err != nil || end {
			return file.Bytes()
		}
		_ = w.WritePacket(gopacket.CaptureInfo{Timestamp: time.Now(), CaptureLength: len(packet), Length: len(packet)}, packet)
	}
}

// dissect returns tshark's reading of the Diameter messages of a host, which must draw no warning.
func dissect(t *testing.T, pcap, host string) string {
	t.Helper()
	text := run(t, "", testenv.Tool(t, "tshark"), "-n", "-r", pcap, "--disable-protocol", "http",
		"-O", "diameter", "-Y", fmt.Sprintf("diameter.Origin-Host == %q", host))
	for _, bad := range []string{"Expert Info (Warning", "Expert Info (Error", "Malformed", "AVP: Unknown"} {
		if at := strings.Index(text, bad); at >= 0 {
			t.Errorf("tshark complains:\n%s", text[max(0, at-800):min(len(text), at+300)])
		}
	}
	return text
}
