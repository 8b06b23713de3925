package core

import (
	"fmt"
	"strings"
	"testing"
)

const (
	rx                 = "16777236"
	pcrfHost, afHost   = "pcrf.example.org", "mcdata.example.org"
	rar, aar, asr, str = 258, 265, 274, 275
	granted            = "answer Auth-Application-Id=" + rx + " Result-Code=2001"
)

type pcrf struct{ node }

// next returns the next request with the text. It answers the STRs before it: a
// server that was killed may not have noted the answers to those.
func (p pcrf) next(text string) string {
	p.t.Helper()
	for {
		request := p.await("request ")
		if strings.Contains(request, text) {
			return request
		}
		expect(p.t, request, fmt.Sprintf("request %d ", str))
		p.say("answer Result-Code=5002")
	}
}

// asked returns the next AAR, and its session.
func (p pcrf) asked() (request, session string) {
	p.t.Helper()
	request = p.next(fmt.Sprintf("request %d ", aar))
	return request, find(p.t, request, `Session-Id=(\S+)`)
}

// grant has an ordinary upload confirmed.
func (p pcrf) grant(access string) (upload, string) {
	p.t.Helper()
	u := requestUpload(p.t, access, false)
	_, session := p.asked()
	p.say(granted)
	u.confirmed()
	return u, session
}

// released answers the STR of a session, and returns it.
func (p pcrf) released(session string) string {
	p.t.Helper()
	request := expect(p.t, p.next("Session-Id="+session), fmt.Sprintf("request %d ", str), "Termination-Cause=1")
	p.say("answer Result-Code=2001")
	return request
}

func (p pcrf) tell(command int, session, avps string) string {
	p.t.Helper()
	return p.ask(command, fmt.Sprintf("Session-Id=%s Auth-Application-Id=%s Destination-Realm=example.org Destination-Host=%s %s", session, rx, afHost, avps))
}

func testRx(t *testing.T, relayed bool) {
	stop, data := record(t, "lo"), t.TempDir()
	target, client := peerAddress, afHost
	if relayed {
		target, client = agentAddress, agentHost
	}
	startPCRF := func() pcrf { return pcrf{startNode(t, rx, pcrfHost, client, ourAddress, "listen")} }
	p := startPCRF()
	var relay agent
	if relayed {
		relay = startAgent(t, pcrfHost, peerAddress)
	}
	startAF := func(policy, more string) *process {
		af := serve(t, data, fmt.Sprintf("%s  policy: {rx: 'aaa://%s:3868', realm: example.org, dnn: mission, %s}\n%s", users, target, policy, more))
		relay.awaitOpen(afHost)
		af.await("connected to the Diameter peer")
		return af
	}
	af := startAF("timeout: 30s", "")

	// The whole procedure, by the command.
	send := sendWithQoS(t)
	request, session := p.asked()
	expect(t, request, "Framed-IP-Address=0x7f000001", "Called-Station-Id=mission", "AF-Application-Identifier=MCData",
		`Flow-Description="permit in 6 from 127.0.0.1 to 127.0.0.1 8080"`, `Flow-Description="permit out 6 from 127.0.0.1 8080 to 127.0.0.1"`,
		"Max-Requested-Bandwidth-UL=5000000", "Specific-Action=9")
	p.say(granted)
	send.wait(0)
	expect(t, p.released(session), "Destination-Host="+pcrfHost)

	// Refusals.
	send = sendWithQoS(t)
	p.asked()
	p.say("answer Experimental-Result{ Vendor-Id=10415 Experimental-Result-Code=5065 }")
	expect(t, send.wait(1), "no session for the device's address")
	u := requestUpload(t, "[2001:db8::7]:5000", false)
	request, _ = p.asked()
	expect(t, request, "Framed-IPv6-Prefix=0x008020010db8000000000000000000000007", `"permit in 6 from 2001:db8::7 5000 to any 8080"`)
	p.say("answer Experimental-Result{ Vendor-Id=10415 Experimental-Result-Code=4261 }")
	u.refused("not authorised at present")

	// A bearer goes before the upload, and another in the middle of one.
	u, session = p.grant("10.45.0.7")
	expect(t, p.tell(rar, session, "Specific-Action=8"), "Result-Code=2001")
	expect(t, u.send(strings.NewReader("x")), "201")
	expect(t, p.tell(rar, session, "Specific-Action=9"), "Result-Code=2001")
	p.released(session)
	expect(t, u.send(strings.NewReader("x")), "503", "could not be allocated")
	u.complete()
	u, session = p.grant("10.45.0.7")
	outcome := make(chan string)
	go func() { outcome <- u.send(endless{}) }()
	expect(t, p.tell(asr, session, ""), "Result-Code=5005")
	expect(t, p.tell(asr, session+"x", "Abort-Cause=0"), "Result-Code=5002")
	expect(t, p.tell(asr, session, "Abort-Cause=0"), "Result-Code=2001")
	p.released(session)
	expect(t, next(t, outcome), "503", "the bearer was released")
	u.complete()

	// An emergency waits neither for its own answer nor behind an ordinary request.
	ordinary := requestUpload(t, "10.45.0.7", false)
	p.asked()
	u = requestUpload(t, "10.45.0.7", true)
	u.confirmed()
	expect(t, u.send(strings.NewReader("x")), "201")
	u.complete()
	_, session = p.asked()
	p.say("answer Result-Code=5003")
	ordinary.refused("5003")
	p.say(granted)
	p.released(session)

	// What a killed server held is released by the next, and so is what expires.
	_, session = p.grant("10.45.0.7")
	af.kill()
	af = startAF("timeout: 30s", "  reservation-time: 50ms")
	expect(t, p.released(session), "Destination-Host="+pcrfHost)
	_, session = p.grant("10.45.0.7")
	p.released(session)

	if !relayed { // the agent would hide the PCRF's absence
		af.kill()
		af = startAF("timeout: 1s, watchdog: 2s", "")
		p.kill()
		af.await("no connection to the Diameter peer")
		requestUpload(t, "10.45.0.7", false).refused("policy server")
		u = requestUpload(t, "10.45.0.7", true)
		u.confirmed()
		p = startPCRF()
		expect(t, p.next(fmt.Sprintf("request %d ", aar)), "Framed-IP-Address=0x0a2d0007")
	}

	expect(t, dissect(t, stop(), afHost), "3GPP Rx (16777236)", "Command Code: AA (265)", "Session-Termination (275)", "Re-Auth (258)", "Abort-Session (274)",
		"Framed-IP-Address Address: 10.45.0.7", "2001:db8::7", "Media-Type: DATA (2)", "Flow-Status: ENABLED (2)", "Max-Requested-Bandwidth-UL: 5000000",
		"PRIORITY-ONE (1)", "PRIORITY-FIFTEEN (15)", "INDICATION_OF_FAILED_RESOURCES_ALLOCATION (9)", "DIAMETER_LOGOUT (1)")
}
