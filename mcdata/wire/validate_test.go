package wire_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"testing"

	"example.com/flutecast/mcdata/wire"
)

const someID = "6ba7b810-9dad-41d1-80b4-00c04fd430c8"

func ExampleRequest_Validate() {
	r := wire.Request{
		Kind: wire.SDS, Group: "sip:fire@example.org", ConversationID: someID, TransactionID: someID,
		Destination: wire.ForUser, Payload: []byte("Leave the building"), Alert: true,
	}
	fmt.Println(r.Validate())
	// Output: alert: may be present only with emergency
}

func FuzzRequest(f *testing.F) {
	ids := `"conversation-id":"` + someID + `","transaction-id":"` + someID + `"`
	f.Add([]byte(`{"kind":"fd","group":"g","emergency":true,"alert":true,"content":{"url":"u"},` + ids + `}`))
	f.Add([]byte(`{"kind":"sds","to":"u","destination":"user","payload":"eA==","location":{"latitude":1},` + ids + `}`))
	f.Fuzz(func(t *testing.T, text []byte) {
		var r wire.Request
		if json.Unmarshal(text, &r) != nil {
			return
		}
		err := r.Validate()
		if refusal, ok := errors.AsType[*wire.Error](err); err != nil && (!ok || refusal.Element == "") {
			t.Fatalf("%v names no element", err)
		}
		if err == nil && (r.Emergency && r.ImminentPeril || r.Alert && !r.Emergency || r.Kind == wire.FD && r.Content == nil) {
			t.Fatalf("%s passed", text)
		}
	})
}
