package mcdata_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"path"
	"strings"
	"testing"

	"github.com/getkin/kin-openapi/openapi3"
	"github.com/google/uuid"

	"example.com/flutecast/mcdata"
	"example.com/flutecast/mcdata/wire"
)

func asJSON(t *testing.T, v any) string { t.Helper(); return string(must(json.Marshal(v))(t)) }

// TestNothingLeaks tries every route of the OpenAPI document on ann's emergency
// file for bob, as everyone who has no business with it.
func TestNothingLeaks(t *testing.T) {
	t.Parallel()
	s := newSystem(t, func(c *mcdata.Config) {
		c.Aliases = []mcdata.Alias{{ID: "chief", Users: ids("ann")}}
		c.Groups = append(c.Groups, mcdata.Group{ID: "sip:police@example.org", Members: ids("eve")})
		c.Users[4].Supervisor = true
		c.Partners = []mcdata.Partner{{Domain: "other.org", URL: c.BaseURL + "/nowhere", SendToken: "unused", AcceptToken: token("partner")}}
	})
	ctx, ann := t.Context(), s.client("ann")
	s.affiliate("bob")
	check(t, s.client("dan").SetAffiliation(ctx, fire, false))
	check(t, ann.SetAlias(ctx, "chief", true))
	must(ann.SendMessage(ctx, wire.Request{Group: fire, ImminentPeril: true, Payload: []byte("secret message")}))(t)
	file, reservation := s.upload("ann", []byte("secret content")), uuid.NewString()
	transaction := must(ann.Submit(ctx, wire.Request{Kind: wire.FD, Group: fire, Content: file, Emergency: true}))(t).TransactionID
	s.raw("ann", "POST", "/uploads", asJSON(t, wire.UploadRequest{TransactionID: reservation, Access: "127.0.0.1", ContentServer: s.http.URL}))
	state := func() string {
		return asJSON(t, []any{must(ann.Profile(ctx))(t), must(ann.History(ctx, mcdata.HistoryFilter{}))(t)})
	}
	before := state()

	request := func(r wire.Request) string {
		r.ConversationID, r.TransactionID = uuid.NewString(), uuid.NewString()
		return asJSON(t, r)
	}
	// No token, an unknown one, a partner, a non-member that supervises another
	// group, a member that has never affiliated, and one that has left.
	callers := []string{"", "outsider", "partner", "eve", "cat", "dan"}
	table := []struct {
		route, query, body        string
		partner, nonMember, other int
	}{
		{"GET /profile", "", "", 403, 200, 200},
		{"DELETE /emergency", "", "", 403, 204, 204},
		{"DELETE /groups/{group}/emergency", "", "", 403, 403, 403},
		{"DELETE /groups/{group}/imminent-peril", "", "", 403, 403, 403},
		{"PUT /aliases/{alias}", "", "", 403, 403, 403},
		{"DELETE /aliases/{alias}", "", "", 403, 403, 403},
		{"POST /files", "?group=" + fire, "x", 403, 403, 201},
		{"POST /files", "?reservation=" + reservation, "x", 403, 404, 404},
		{"GET /files/{file}", "", "", 403, 404, 404},
		{"GET /files/{file}", "?expires=99999999999&signature=00", "", 403, 404, 404},
		{"HEAD /files/{file}", "", "", 403, 404, 404},
		{"DELETE /files/{file}", "", "", 403, 404, 404},
		{"POST /uploads", "", asJSON(t, wire.UploadRequest{TransactionID: uuid.NewString(), Access: "::1", ContentServer: "http://elsewhere.invalid"}), 403, 403, 403},
		{"POST /uploads/{transaction}/status", "", `{"status":"completed"}`, 403, 404, 404},
		{"POST /requests", "", request(wire.Request{Kind: wire.SDS, Group: fire, Destination: wire.ForUser, Payload: []byte("x")}), 403, 403, 403},
		{"POST /requests", "", request(wire.Request{Kind: wire.FD, To: id("eve"), Content: file}), 403, 404, 404},
		{"POST /requests", "", request(wire.Request{Kind: wire.FD, From: id("ann"), To: id("eve"), Content: file}), 403, 403, 403},
		{"POST /reports", "", asJSON(t, wire.Report{TransactionID: transaction, Status: wire.Completed}), 403, 404, 404},
		{"POST /reports", "", asJSON(t, wire.Report{TransactionID: transaction, User: id("bob"), Status: wire.Completed}), 403, 403, 403},
		{"GET /transactions", "?group=" + fire, "", 403, 200, 200},
		{"GET /transactions/{transaction}", "", "", 403, 404, 404},
		{"GET /offers", "", "", 403, 200, 200},
		{"POST /offers/{transaction}", "", `{"status":"accepted"}`, 403, 404, 404},
		{"GET /partial-files/{key}", "", "", 403, 200, 200},
		{"POST /coverage", "", `{"content-uri":"x"}`, 403, 404, 404},
		{"GET /broadcasts/{object}", "", "", 403, 403, 403},
		{"GET /events", "", "", 403, 0, 0}, // a member's stream is read below
		{"PUT /groups/{group}/affiliation", "", "", 403, 403, 0},
		{"DELETE /groups/{group}/affiliation", "", "", 403, 403, 0},
	}
	secrets := []string{"secret", "c2VjcmV0", "map.bin", transaction, path.Base(file.URL), file.SHA256, id("ann"), id("bob"), "chief", "token-of"}
	tried := map[string]bool{}
	for _, row := range table {
		tried[row.route] = true
		method, route, _ := strings.Cut(row.route, " ")
		route = strings.NewReplacer("{group}", fire, "{alias}", "chief", "{file}", path.Base(file.URL), "{object}", "X", "{key}", "X",
			"uploads/{transaction}", "uploads/"+reservation, "{transaction}", transaction).Replace(route)
		for i, want := range []int{401, 401, row.partner, row.nonMember, row.other, row.other} {
			if want == 0 {
				continue
			}
			resp, body := s.raw(callers[i], method, route+row.query, row.body, "Mcdata-User", id("bob"))
			if resp.StatusCode != want {
				t.Errorf("%s as %q: %s %s, want %d", row.route, callers[i], resp.Status, body, want)
			}
			for _, secret := range secrets {
				if answer := fmt.Sprint(resp.Header, body); strings.Contains(answer, secret) {
					t.Errorf("%s as %q gives away %q: %s", row.route, callers[i], secret, answer)
				}
			}
		}
	}
	equal(t, state(), before)
	for _, name := range callers[3:] {
		backlog, _ := s.events(name)
		equal(t, backlog, nil)
	}

	// The same routes do work for those that they are meant for.
	_, body := s.raw("bob", "GET", file.URL, "")
	equal(t, body, "secret content")
	resp, _ := s.raw("ann", "POST", "/uploads/"+reservation+"/status", `{"status":"completed"}`)
	equal(t, resp.StatusCode, http.StatusNoContent)

	_, document := s.raw("", "GET", "/openapi.yaml", "")
	for route, item := range must(openapi3.NewLoader().LoadFromData([]byte(document)))(t).Paths.Map() {
		for method := range item.Operations() {
			if !tried[method+" "+route] {
				t.Errorf("%s %s is not in the table", method, route)
			}
		}
	}
}

func TestBadRequestsNameTheElementAndHaveNoEffect(t *testing.T) {
	t.Parallel()
	s := newSystem(t, func(c *mcdata.Config) {
		c.MaxMandatorySize, c.Groups[0].MaxFileSize = 4, 8
		c.Users[2].Deny, c.Users[3].MaxReceiveSize = []mcdata.Right{"receive-files"}, 4
		c.Aliases = []mcdata.Alias{{ID: "chief", Users: ids("ann", "bob")}}
	})
	s.affiliate("ann", "bob")
	small, large := s.upload("ann", []byte("12345")), s.upload("ann", []byte("123456789"))
	for _, c := range []struct {
		change  string
		status  int
		element string
	}{
		{`"kind":"fax"`, 400, "kind"},
		{`"conversation-id":""`, 400, "conversation-id"},
		{`"transaction-id":"1"`, 400, "transaction-id"},
		{`"reply-id":"x"`, 400, "reply-id"},
		{`"to":"sip:bob@example.org"`, 400, "to"},
		{`"group":""`, 400, "to"},
		{`"group":"sip:nobody@example.org"`, 403, "group"},
		{`"group":"","to":"sip:nobody@example.org"`, 404, "to"},
		{`"group":"","to":"sip:cat@example.org"`, 403, "to"},
		{`"group":"","to":"sip:dan@example.org"`, 403, "to"},
		{`"group":"","to-alias":"chief"`, 404, "to-alias"},
		{`"group":"","to":"sip:bob@example.org","via":"mbms"`, 400, "via"},
		{`"group":"","to":"sip:bob@example.org","alert":true`, 400, "alert"},
		{`"members":["sip:eve@example.org"]`, 400, "members"},
		{`"members":["sip:cat@example.org"]`, 403, "group"},
		{`"from-alias":"chief"`, 403, "from-alias"},
		{`"imminent-peril":true`, 400, "imminent-peril"},
		{`"emergency":false,"alert":true`, 400, "alert"},
		{`"emergency":"yes"`, 400, "emergency"},
		{`"disposition":"read"`, 400, "disposition"},
		{`"mandatory":true`, 403, "mandatory"},
		{`"payload":"eA=="`, 400, "payload"},
		{`"sdp":"v=0"`, 400, "sdp"},
		{`"mbms":{}`, 400, "mbms"},
		{`"metadata":"` + strings.Repeat("A", 90_000) + `"`, 413, "metadata"},
		{`"metadata":"` + strings.Repeat("A", 2<<20) + `"`, 413, ""},
		{`"metadata":"not base64"`, 400, ""},
		{`"emergancy":true`, 400, ""},
		{`"content":null`, 400, "content.url"},
		{`"content":{"url":"` + large.URL + `"}`, 413, "content"},
		{`"content":{"url":"` + small.URL + `X"}`, 404, "content.url"},
		{`"content":{"url":"` + small.URL + `/../../profile"}`, 403, "content.url"},
		{`"content":{"url":"http://elsewhere.invalid/mcdata/v1/files/` + path.Base(small.URL) + `"}`, 403, "content.url"},
		{`"content":{"size":6}`, 400, "content.size"},
		{`"content":{"sha256":"` + large.SHA256 + `"}`, 400, "content.sha256"},
		{`"kind":"sds","content":null,"payload":"eA=="`, 400, "destination"},
		{`"kind":"sds","content":null,"destination":"user"`, 400, "payload"},
		{`"kind":"sds","content":null,"destination":"user","payload":"eA==","application":"a"`, 400, "application"},
		{`"kind":"sds","content":null,"destination":"user","payload":"eA==","location":{"latitude":91}`, 400, "location"},
		{`"kind":"sds","content":null,"destination":"user","payload":"` + strings.Repeat("A", 1400) + `"`, 413, "payload"},
		{`"kind":"fd"} {"kind":"fd"`, 400, ""},
	} {
		resp, body := s.raw("ann", "POST", "/requests", fmt.Sprintf(
			`{"kind":"fd","group":%q,"conversation-id":%q,"transaction-id":%q,"emergency":true,"content":{"url":%q},%s}`,
			fire, uuid.NewString(), uuid.NewString(), small.URL, c.change))
		var e wire.Error
		check(t, json.Unmarshal([]byte(body), &e))
		if resp.StatusCode != c.status || e.Element != c.element {
			t.Errorf("%.80s: %s %s, want %d for %q", c.change, resp.Status, body, c.status, c.element)
		}
	}
	profile := must(s.client("ann").Profile(t.Context()))(t)
	equal(t, profile.Emergency || profile.Groups[0].Emergency, false)
	backlog, _ := s.events("bob")
	equal(t, backlog, nil)

	receipt := must(s.client("ann").Submit(t.Context(), wire.Request{Kind: wire.FD, Group: fire, Content: small}))(t)
	equal(t, s.states("ann", receipt), map[string]string{"bob": "pending", "cat": "prevented", "dan": "prevented"})
}

func TestTransmissionControl(t *testing.T) {
	t.Parallel()
	s := newSystem(t, func(c *mcdata.Config) {
		c.Groups[0].Senders = ids("ann", "bob")
		c.Users[0].Deny = []mcdata.Right{"send-files", "emergency"}
		c.Users[1].Deny = []mcdata.Right{"send-messages"}
	})
	ctx, text := t.Context(), []byte("x")
	refusal(t, failure(s.client("ann").Upload(ctx, mcdata.Upload{Body: strings.NewReader("x")})), wire.Forbidden, "")
	refusal(t, failure(s.client("ann").SendMessage(ctx, wire.Request{Group: fire, Payload: text, Emergency: true})), wire.Forbidden, "")
	refusal(t, failure(s.client("ann").SendMessage(ctx, wire.Request{Group: fire, Payload: text, ImminentPeril: true})), wire.Forbidden, "")
	refusal(t, failure(s.client("bob").SendMessage(ctx, wire.Request{Group: fire, Payload: text})), wire.Forbidden, "")
	refusal(t, failure(s.client("cat").SendMessage(ctx, wire.Request{Group: fire, Payload: text})), wire.Forbidden, "group")
	must(s.client("ann").SendMessage(ctx, wire.Request{Group: fire, Payload: text}))(t)
}

func TestARunawaySenderIsStoppedButNotItsEmergency(t *testing.T) {
	t.Parallel()
	s := newSystem(t)
	s.server.Load().SetMaxRequests(2)
	send := func(name string, emergency bool) error {
		return failure(s.client(name).Submit(t.Context(), message(wire.Request{To: id("bob"), Emergency: emergency})))
	}
	check(t, errors.Join(send("ann", false), send("ann", false), send("cat", false)))
	refusal(t, send("ann", false), wire.Forbidden, "")
	check(t, send("ann", true))
}

func TestConfigurationMistakesAreNamed(t *testing.T) {
	t.Parallel()
	partner := mcdata.Partner{Domain: "example.org", URL: "http://partner.invalid", SendToken: "a", AcceptToken: "b"}
	for want, c := range map[string]mcdata.Config{
		"is listed twice":          {Users: users("ann", "ann")},
		"needs a token":            {Users: []mcdata.User{{ID: "a"}}},
		"the same token":           {Users: []mcdata.User{{ID: "a", Token: "t"}, {ID: "b", Token: "t"}}},
		`"fly" is not one of`:      {Users: []mcdata.User{{ID: "a", Token: "t", Deny: []mcdata.Right{"fly"}}}},
		"is not among the users":   {Groups: []mcdata.Group{{ID: fire, Members: ids("ann")}}},
		"is not a member":          {Users: users("ann"), Groups: []mcdata.Group{{ID: fire, Senders: ids("ann")}}},
		"in the domain of partner": {Users: users("ann"), Partners: []mcdata.Partner{partner}},
		"not push, pull or direct": {Flow: "sideways"},
		"needs an upload rate":     {ReservedRate: 1},
	} {
		if err := c.Validate(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestAWithdrawnRightHoldsForFilesThatArePending(t *testing.T) {
	t.Parallel()
	s := newSystem(t)
	s.affiliate("bob", "cat", "dan")
	receipt := s.sendFile("ann", []byte("secret"), wire.Request{Group: fire})
	file := must(s.client("ann").Transaction(t.Context(), receipt.TransactionID))(t).Request.Content.URL
	s.config.Groups, s.config.Users[2].Deny = []mcdata.Group{{ID: fire, Members: ids("ann", "cat", "dan")}}, []mcdata.Right{"receive-files"}
	check(t, s.server.Load().Reload(t.Context(), s.config))

	equal(t, s.states("ann", receipt), map[string]string{"bob": "prevented", "cat": "prevented", "dan": "pending"})
	for name, want := range map[string]int{"bob": 404, "cat": 404, "dan": 200} {
		resp, _ := s.raw(name, "GET", file, "")
		backlog, _ := s.events(name)
		equal(t, []any{name, resp.StatusCode, len(backlog) > 0}, []any{name, want, want == 200})
	}
}
