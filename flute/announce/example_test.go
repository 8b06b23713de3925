package announce_test

import (
	"fmt"
	"log"
	"net/netip"
	"strings"

	"example.com/flutecast/flute/announce"
)

func ExampleMarshal() {
	bundle, err := announce.Marshal("http://bmsc.example/sa", announce.Service{
		ID:       "urn:example:maps",
		Sessions: []announce.Session{{Group: netip.MustParseAddrPort("239.192.0.1:4000"), TSI: 7}},
	})
	if err != nil {
		log.Fatal(err)
	}
	services, err := announce.Parse(bundle)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(services[0].ID, services[0].Sessions[0].Group, services[0].Sessions[0].TSI)
	// Output: urn:example:maps 239.192.0.1:4000 7
}

func ExampleSession_SDP() {
	sdp, err := announce.Session{
		Name:   "Maps",
		Group:  netip.MustParseAddrPort("239.192.0.1:4000"),
		Source: netip.MustParseAddr("192.0.2.1"),
		TSI:    7, TTL: 1, Rate: 2_000_000, TMGI: 0x70a886_32f451,
	}.SDP()
	if err != nil {
		log.Fatal(err)
	}
	fmt.Print(strings.ReplaceAll(string(sdp), "\r", ""))
	// Output:
	// v=0
	// o=- 7 1 IN IP4 192.0.2.1
	// s=Maps
	// t=0 0
	// a=mbms-mode:broadcast 123869108302929 0
	// a=source-filter: incl IN IP4 * 192.0.2.1
	// a=flute-tsi:7
	// a=FEC-declaration:0 encoding-id=0
	// m=application 4000 FLUTE/UDP 0
	// c=IN IP4 239.192.0.1/1
	// b=AS:2000
	// a=FEC:0
}
