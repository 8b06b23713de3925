package diameter

import (
	"bytes"
	"net/netip"
	"testing"

	"github.com/fiorix/go-diameter/v4/diam"
	"github.com/fiorix/go-diameter/v4/diam/dict"
)

// FuzzFraming holds our reading and writing of a message to go-diameter's.
func FuzzFraming(f *testing.F) {
	f.Add(hello("as.example.org", testApplication, hostIPAddress.Address(netip.IPv6Loopback()), productName.Text("odd")))
	f.Add(action(box.Group(number.Uint(3), number.Text("x")), Features(3)))
	f.Add(patched(action(box.Group(number.Uint(3))), -21, 200))
	f.Fuzz(func(t *testing.T, b []byte) {
		ours, err := Read(bytes.NewReader(b))
		if err != nil || ours.header.flags&flagError != 0 {
			return
		}
		same := func(b []byte) {
			theirs, err := diam.ReadMessage(bytes.NewReader(b), &dict.Parser{Strict: true})
			if h := theirs.Header; err != nil || len(theirs.AVP) != len(ours.avps) ||
				ours.header != (header{h.CommandFlags, h.CommandCode, h.ApplicationID, h.HopByHopID, h.EndToEndID}) {
				t.Fatalf("they read %v, %v", theirs, err)
			}
			for i, v := range theirs.AVP {
				if o := ours.avps[i]; o.Code != v.Code || o.Vendor != v.VendorID || o.Optional != (v.Flags&0x40 == 0) || !bytes.Equal(o.Value, v.Data.Serialize()) {
					t.Fatalf("we read %+v, and they %v", o, v)
				}
			}
		}
		if ours.Err() == nil {
			same(b)
			same(encode(ours.header, ours.avps))
		} else if _, err := diam.ReadMessage(bytes.NewReader(b), &dict.Parser{Strict: true}); err == nil {
			t.Errorf("only we refuse it: %v", ours.Err())
		}
	})
}
