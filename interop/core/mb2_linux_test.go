package core

import (
	"fmt"
	"strings"
	"testing"
	"time"
)

const (
	mb2              = "16777335"
	bmscHost, asHost = "bmsc.example.org", "mcx.example.org"
	gar, gnr         = 8388662, 8388663

	area1, area2, areas1and2 = "MBMS-Service-Area=0x000001", "MBMS-Service-Area=0x000002", "MBMS-Service-Area=0x0100010002"
)

func mb2Config(bmsc, more string) string {
	return fmt.Sprintf(`bmsc:
  %s
  mb2:
    listen: %s:3868
    realm: example.org
    peers: [{host: %s, addresses: [10.9.0.0/24]}, {host: other.example.org, addresses: [10.9.1.1]}]
    agents: {host: %s, addresses: 10.9.0.0/24}
    %s
`, bmsc, ourAddress, asHost, agentHost, more)
}

func qos(guaranteed, maximum, level int) string {
	return fmt.Sprintf("QoS-Information{ QoS-Class-Identifier=65 Max-Requested-Bandwidth-DL=%d Guaranteed-Bitrate-DL=%d "+
		"Allocation-Retention-Priority{ Priority-Level=%d Pre-emption-Capability=0 Pre-emption-Vulnerability=0 } }", maximum, guaranteed, level)
}

// gcsAS is an MB2 peer.
type gcsAS struct{ node }

func startAS(t *testing.T, peerHost, peerAt string) gcsAS {
	return gcsAS{startNode(t, mb2, asHost, peerHost, peerAt, "connect")}
}

func (as gcsAS) act(avps ...string) string {
	as.t.Helper()
	return as.ask(gar, fmt.Sprintf("Session-Id=%s;1;%d Auth-Application-Id=%s Auth-Session-State=1 Destination-Realm=example.org Destination-Host=%s "+
		"Supported-Features{ Vendor-Id=10415 Feature-List-ID=1 Feature-List=3 } %s", asHost, time.Now().UnixNano(), mb2, bmscHost, strings.Join(avps, " ")))
}

func bearerRequest(indication int, avps ...string) string {
	return fmt.Sprintf("MBMS-Bearer-Request{ MBMS-StartStop-Indication=%d %s }", indication, strings.Join(avps, " "))
}

// bearer makes one request, which must have the result. It returns the answer.
func (as gcsAS) bearer(result, indication int, avps ...string) string {
	as.t.Helper()
	return expect(as.t, as.act(bearerRequest(indication, avps...)), "Result-Code=2001", fmt.Sprintf("MBMS-Bearer-Result=%d ", result))
}

func bearerID(t *testing.T, answer string) string {
	t.Helper()
	return find(t, answer, `(TMGI=\S+ MBMS-Flow-Identifier=\S+)`)
}

// notified answers GNRs until one has the text, and returns that.
func (as gcsAS) notified(text string) string {
	as.t.Helper()
	for start := time.Now(); time.Since(start) < patience; {
		request := as.await(fmt.Sprintf("request %d ", gnr))
		if as.say("answer Auth-Session-State=1 Result-Code=2001"); strings.Contains(request, text) {
			return request
		}
	}
	as.t.Fatalf("no notification has %s", text)
	return ""
}

func metric(t *testing.T, name string) string {
	t.Helper()
	return find(t, call("", "GET", "/metrics", nil), `(?m)^flutecast_`+name+`\S* (\S+)$`)
}

func testMB2(t *testing.T, relayed bool) {
	const start, stop, update = 0, 1, 2
	endCapture, data := record(t, "lo"), t.TempDir()
	server := serve(t, data, mb2Config("link-rate: 12M", "max-tmgis: 4"))
	var relay agent
	var as gcsAS
	if relayed {
		relay = startAgent(t, bmscHost, ourAddress)
		as = startAS(t, agentHost, agentAddress)
		relay.awaitOpen(asHost)
	} else {
		as = startAS(t, bmscHost, ourAddress)
	}
	restart := func(more string) {
		server.kill()
		if server = serve(t, data, mb2Config("link-rate: 12M", more)); relayed {
			relay.awaitOpen(bmscHost)
		} else {
			server.await("a Diameter peer connected")
		}
	}

	// An xMB session has the first TMGI of the pool.
	xmbSession(t, `{}`)
	const a, b, c, unknown = "TMGI=0x00000200f110", "TMGI=0x00000300f110", "TMGI=0x00000400f110", "TMGI=0x00000100f110"
	answer := expect(t, as.act("TMGI-Allocation-Request{ TMGI-Number=2 }", "Restart-Counter=7"), "Result-Code=2001", "Feature-List=3",
		"TMGI-Allocation-Response{ "+a+" "+b+" MBMS-Session-Duration=0x070800 TMGI-Allocation-Result=1 }")
	restarts := find(t, answer, `(Restart-Counter=\d+)`)
	expect(t, as.act("TMGI-Allocation-Request{ TMGI-Number=0", a, unknown, "}"), "{ "+a+" MBMS-Session-Duration=0x070800 TMGI-Allocation-Result=9 }")
	expect(t, as.act("TMGI-Allocation-Request{ TMGI-Number=3 }"), c, "TMGI-Allocation-Result=17")
	expect(t, as.act("TMGI-Deallocation-Request{", c, unknown, "}"), c+" TMGI-Deallocation-Result=1", unknown+" TMGI-Deallocation-Result=4")

	answer = expect(t, as.bearer(1, start, a, qos(4e6, 5e6, 9), area1, "MB2U-Security=1"), "BMSC-Address="+ourAddress, "BMSC-Port=25000", "MB2U-Security=0")
	first := bearerID(t, answer)
	second := bearerID(t, as.bearer(1, start, a, qos(4e6, 5e6, 8), area2))
	as.bearer(1<<2, start, b, qos(4e6, 5e6, 9), area1)
	as.bearer(1<<3, start, unknown, qos(1, 1, 9), area1)
	as.bearer(1<<4, stop, b, "MBMS-Flow-Identifier=0x0001")
	as.bearer(1<<5, start, a, qos(1, 1, 9), areas1and2)
	as.bearer(1<<5, update, first, areas1and2)
	as.bearer(1<<6, stop, a, "MBMS-Flow-Identifier=0x0999")
	as.bearer(1<<7, update, first, qos(5e6, 5e6, 9))
	as.bearer(1<<10, start, b, qos(1, 1, 9), area1, fmt.Sprint("MBMS-Start-Time=", time.Now().Add(2*time.Hour).Unix()))
	as.bearer(1<<11, start, b, area1)
	expect(t, as.bearer(1, update, first, qos(4e6, 5e6, 3), "MBMS-Service-Area=0x000003"), first)

	// A request with a fault in its last part changes nothing, and nor does one in another's name.
	release := "TMGI-Deallocation-Request{ }"
	expect(t, as.act(release, bearerRequest(start, qos(1, 1, 16), area1)), "Result-Code=5004", "Failed-AVP{ Priority-Level=16 }")
	expect(t, as.act(release, "MBMS-Bearer-Request{", a, "}"), "Result-Code=5005")
	expect(t, as.act(release, bearerRequest(stop, "TMGI=0x0001")), "Result-Code=5014")
	expect(t, as.act("Route-Record=stranger.example.org", release), "Result-Code=5003")
	if other := as.act("Route-Record=other.example.org", bearerRequest(stop, first)); relayed {
		expect(t, other, "Result-Code=2001", "MBMS-Bearer-Result=2 ")
	} else {
		expect(t, other, "Result-Code=5003", "MBMS-Bearer-Result=2 ")
	}

	// All of it survives a crash, so the BM-SC's counter stays. The update has made the second bearer the one to yield.
	restart("max-tmgis: 4")
	// A late message from before its last restart must not make the next one look like another.
	expect(t, as.act("Restart-Counter=6"), "Result-Code=2001", restarts)
	expect(t, as.act("Restart-Counter=7"), "Result-Code=2001", restarts)
	third := bearerID(t, as.bearer(1, start, qos(4e6, 5e6, 1), "MBMS-Cell-List=0x000000f11000000101"))
	as.notified("MBMS-Bearer-Event-Notification{ " + second + " MBMS-Bearer-Event=1 }")
	expect(t, as.act(bearerRequest(stop, second), bearerRequest(stop, third)),
		"MBMS-Bearer-Response{ MBMS-Bearer-Result=64 } MBMS-Bearer-Response{ "+third+" MBMS-Bearer-Result=1 }")
	soon := fmt.Sprint("MBMS-Start-Time=", time.Now().Unix()+2)
	if answer = as.act(bearerRequest(start, b, qos(1, 1, 9), area1, soon)); strings.Contains(answer, "MBMS-Bearer-Result=8193") { // else that time has come
		as.notified(bearerID(t, answer) + " MBMS-Bearer-Event=2 }")
	}
	expect(t, metric(t, `mb2_bearers{peer="mcx.example.org",state="active"}`), "2")
	expect(t, as.act("TMGI-Deallocation-Request{", a, "}"), "TMGI-Deallocation-Result=1")
	as.bearer(1<<3, stop, first)

	// The peer's restart frees what it held.
	expect(t, as.act("Restart-Counter=8", "TMGI-Allocation-Request{ TMGI-Number=0", b, "}"), "{ TMGI-Allocation-Result=8 }")
	expect(t, call("", "GET", "/status", nil), `"bearers":[]`)

	restart("tmgi-lifetime: 1s")
	id := bearerID(t, as.bearer(1, start, qos(1, 1, 9), area1))
	as.notified("TMGI-Expiry{ " + strings.Fields(id)[0] + " } MBMS-Bearer-Event-Notification{ " + id + " MBMS-Bearer-Event=1 }")

	// A peer that stops answering heartbeats loses its bearers.
	restart("heartbeat: 300ms")
	as.bearer(1, start, qos(1, 1, 9), area1)
	as.notified(restarts)
	server.await("the path to the peer has failed")

	expect(t, dissect(t, endCapture(), bmscHost), "MB2c (16777335)", "GCS-Action (8388662)", "GCS-Notification (8388663)",
		"MBMS Service ID: 0x000002", "TMGI: 00000200f110", "Estimated session duration seconds: 3600",
		"BMSC-Address Address: "+ourAddress, "BMSC-Port: 25000", "TMGI-Expiry(3515)", "MBMS-Bearer-Event(3502)")
}
