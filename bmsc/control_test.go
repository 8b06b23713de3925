package bmsc_test

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"example.com/flutecast/bmsc"
	"example.com/flutecast/xmb"
)

func TestStatesFollowTheClock(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	s := must(r.Session(r.ctx, r.service, must(r.CreateSession(r.ctx, r.service))))
	equal(t, "a new session", fmt.Sprint(s.State, s.Stop-s.Start, s.Type, s.Files.IngestMode), fmt.Sprint(xmb.StateIdle, 3600, xmb.TypeFiles, xmb.IngestPull))

	tomorrow := time.Now().Unix() + 86400
	s = r.patch(s, `{"session-start": %d, "service-announcement-starttime": %[1]d}`, tomorrow)
	equal(t, "before its announcement", s.State, xmb.StateIdle)
	equal(t, "the default stop", s.Stop, tomorrow+3600)
	equal(t, "announced", r.patch(s, `{"service-announcement-start-time": null}`).State, xmb.StateAnnounced)

	r.patch(s, `{"session-start": %d, "session-stop": null}`, time.Now().Unix()+1)
	change := r.await(xmb.SessionStateChange, string(xmb.StateActive))
	equal(t, "source", change["source"], fmt.Sprintf("%d:%d", r.service, s.ID))
	equal(t, "from", change["from-state"], string(xmb.StateAnnounced))

	s = r.patch(s, `{"session-stop": %d, "ingest-mode": "Push"}`, time.Now().Unix()+1)
	r.await(xmb.SessionStateChange, string(xmb.StateTerminated))
	equal(t, "after its stop", must(r.Session(r.ctx, r.service, s.ID)).State, xmb.StateIdle)
	refused(t, r.Push(r.ctx, s.Files.PushURL, xmb.Upload{Name: "late"}), http.StatusForbidden, "session-stop")
	equal(t, "restarted", r.patch(s, `{"session-stop": null}`).State, xmb.StateActive)
}

func TestARefusedChangeNamesThePropertyAndChangesNothing(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	other := r.session(`{"session-start": NOW}`)
	s := r.session(`{"session-start": NOW, "max-ingest-bitrate": 1000}`)
	_, before, _ := r.do("GET", r.sessionURL(s), "")
	const origin = "http://127.0.0.1:9"
	for _, tc := range []struct {
		patch   string
		status  int
		mention string
	}{
		{`"session-type": "Streaming: a sentence"`, 403, "Streaming"},
		{`"session-start": "soon"`, 400, "session-start"},
		{`"session-start": 1800000000000`, 400, "Unix seconds"},
		{`"session-stop": 5`, 400, "session-stop"},
		{`"max-ingest-bitrate": -1`, 400, "max-ingest-bitrate"},
		{`"fec": "raptorq"`, 403, "x-delivery"},
		{`"mc-extension": {"arp-priority-level": 16}`, 400, "arp-priority-level"},
		{`"mc-extension": {"arp-priority-level": 0}`, 400, "arp-priority-level"},
		{`"mc-extension": {"gbr": 2000000}`, 403, "gbr"},
		{`"mc-extension": {}, "geographical-area": ["Paris"]`, 400, "geographical-area"},
		{`"mc-extension": {}, "x-delivery": {"fec": "raptorq"}`, 400, "mc-extension implies the 3gpp profile"},
		{`"x-delivery": {"profile": "3gpp", "tsi": 70000}`, 400, "16 bits"},
		{`"x-delivery": {"fec": "turbo"}`, 400, "x-delivery.fec"},
		{`"x-delivery": {"repair": 10, "expect-loss": 5}`, 400, "x-delivery.repair"},
		{`"x-delivery": {"expectloss": 5}`, 400, "expectloss"},
		{`"x-delivery": {"group": "127.0.0.1:4001"}`, 400, "not a multicast address"},
		{`"x-delivery": {"group": "224.0.0.251:5353"}`, 400, "network control"},
		{fmt.Sprintf(`"x-delivery": {"group": %q, "tsi": %d}`, other.Delivery.Group, *other.Delivery.TSI), 409, "another session"},
		{fmt.Sprintf(`"x-delivery": {"group": "%v", "tsi": 0}`, r.cfg.AnnouncementGroup), 409, "another session"},
		{`"ingest-mode": "Pigeon"`, 400, "ingest-mode"},
		{`"ingest-mode": "Push", "file-list": [{"file-url": "` + origin + `/a"}]`, 400, "file-list"},
		{`"display-base-url": "http://example.org/../"`, 400, "display-base-url"},
		{`"file-list": [{}]`, 400, "file-list[0].file-url"},
		{`"file-list": [{"file-url": "file:///etc/hostname"}]`, 400, "file-list[0].file-url"},
		{`"file-list": [{"file-url": "` + origin + `/"}]`, 400, "names no file"},
		{`"file-list": [{"file-url": "` + origin + `/a?1"}, {"file-url": "` + origin + `/a?2"}]`, 400, "file-list[1].file-display-url"},
		{`"file-list": [{"file-url": "` + origin + `/a", "file-latest-fetch-time": "noon"}]`, 400, "file-list[0].file-latest-fetch-time"},
		{`"file-list": [` + strings.Repeat(`{},`, 10000) + `{}]`, 400, "10000"},
		{`"x": "` + strings.Repeat("x", 4<<20) + `"`, 413, "4 MiB"},
		{`,`, 400, "line 1"},
	} {
		status, reply, _ := r.do("PATCH", r.sessionURL(s), `{"max-delay": 7, `+tc.patch+`}`)
		if status != tc.status || !strings.Contains(reply, tc.mention) {
			t.Errorf("%.80s: got %d %s, want %d that mentions %q", tc.patch, status, reply, tc.status, tc.mention)
		}
	}
	_, after, _ := r.do("GET", r.sessionURL(s), "")
	equal(t, "the session", after, before)
}

func TestWhatIsReadCanBePutBack(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	s := r.pushSession(`, "mc-extension": {"qci": 70}, "x-delivery": {"repair": 7, "carousel": {"interval": 5}}`)
	_, before, _ := r.do("GET", r.sessionURL(s), "")
	_, after, _ := r.do("PUT", r.sessionURL(s), before)
	equal(t, "the session", after, before)

	_, reply, _ := r.do("PUT", r.sessionURL(s), `{}`)
	if strings.Contains(reply, "mc-extension") || !strings.Contains(reply, `"Pull"`) {
		t.Errorf("PUT kept what it left out: %s", reply)
	}
}

func TestMCExtension(t *testing.T) {
	t.Parallel()
	r := newRig(t, func(c *bmsc.Config) { c.PLMN = "234-15" })
	s := r.pushSession("")
	equal(t, "a plain session's profile", s.Delivery.Profile, "lan")
	s = r.patch(s, `{"mc-extension": {"arp-priority-level": 4, "tmgi": "chosen"}, "geographical-area": ["sai-12"]}`)
	equal(t, "profile", s.Delivery.Profile, "3gpp")
	equal(t, "TMGI", s.MC.TMGI, "00000132F451")
	equal(t, "area", s.Area[0], "SAI-12")
	equal(t, "profile when named", r.patch(s, `{"x-delivery": {"profile": "LAN", "fec": "raptorq"}}`).Delivery.Profile, "lan")
}

func TestFeatures(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	services := r.URL + "/xmb/v1.0/services/"
	status, _, header := r.do("POST", services, "", "3gpp-Required-Features", "FilePull, RTPStreaming")
	equal(t, "a lacking feature", fmt.Sprint(status, " ", header.Get("3gpp-Accepted-Features")), "412 FilePull")
	equal(t, "services after 412", len(must(r.Services(r.ctx))), 1)

	status, _, header = r.do("POST", services, "", "3gpp-Required-Features", "filepull", "3gpp-Optional-Features", "ROHC,SaProfile")
	equal(t, "agreed", fmt.Sprint(status, " ", header.Get("3gpp-Accepted-Features")), "201 FilePull, SaProfile")
	service := must(r.Services(r.ctx))[1].ID
	_, err := r.PatchSession(r.ctx, service, must(r.CreateSession(r.ctx, service)), xmb.Session{Files: &xmb.FilesSession{IngestMode: xmb.IngestPush}})
	refused(t, err, http.StatusForbidden, "FilePush")
	_, err = r.PatchService(r.ctx, service, xmb.Service{ReceiveOnly: true})
	refused(t, err, http.StatusForbidden, "receive-only-mode")
}

func TestAProviderSeesOnlyItsOwn(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	s := r.pushSession("")
	r.push(s, "a", []byte("a"))
	r.report(s, "unit", "file:///a")
	bob := r.as("bob")
	own := must(bob.CreateService(r.ctx))
	base := r.URL + "/xmb/v1.0/services/"
	service, session := fmt.Sprint(base, r.service), r.sessionURL(s)
	for _, call := range [][2]string{
		{"GET", service}, {"PATCH", service}, {"PUT", service}, {"DELETE", service}, {"GET", service + "/sessions"}, {"POST", service + "/sessions"},
		{"GET", session}, {"PATCH", session}, {"PUT", session}, {"DELETE", session}, {"GET", session + "/x-files"},
		{"GET", service + "/reports"}, {"GET", service + "/reports/1"}, {"GET", session + "/reports"},
		{"GET", fmt.Sprint(base, own, "/sessions/", s.ID)}, {"DELETE", fmt.Sprint(base, own, "/sessions/", s.ID)},
		{"GET", fmt.Sprint(base, own, "/sessions/", s.ID, "/reports")}, {"GET", fmt.Sprint(base, own, "/reports/1")},
		{"GET", r.URL + "/xmb/v1.0/notifications/1"}, {"GET", fmt.Sprint(r.URL, "/xmb/v1.0/notifications?service=", r.service)},
		{"PUT", s.Files.PushURL + "a"}, {"DELETE", s.Files.PushURL + "a"},
	} {
		for token, want := range map[string]int{"Bearer bob": http.StatusNotFound, "": http.StatusUnauthorized} {
			status, _, _ := r.do(call[0], call[1], "{}", "Authorization", token)
			equal(t, fmt.Sprint(call, token), status, want)
		}
	}
	refused(t, r.console.CancelFile(r.ctx, "bob", fmt.Sprint(s.ID), "file:///a"), http.StatusNotFound, "session")
	for provider, want := range map[string]string{"bob": "1 false 0", "alice": "1 true 1", "*": "2 true 1"} {
		list, _, err := r.as(provider).Notifications(r.ctx, "", 0)
		r.ok(err)
		equal(t, provider+"'s services, notifications and status",
			fmt.Sprint(len(must(r.as(provider).Services(r.ctx))), len(list) > 0, len(r.console.Status(provider).Sessions)), want)
	}
}

func TestLimitsAreFreedByDeleting(t *testing.T) {
	t.Parallel()
	r := newRig(t, func(c *bmsc.Config) { c.MaxSessions, c.GroupPool = 3, netip.MustParsePrefix("239.255.251.0/30") })
	groups := map[string]bool{}
	for range 3 {
		groups[r.session(`{}`).Delivery.Group] = true
	}
	equal(t, "distinct groups", len(groups), 3)
	_, err := r.CreateSession(r.ctx, r.service)
	refused(t, err, http.StatusForbidden, "at most 3 sessions")

	bob := r.as("bob")
	service := must(bob.CreateService(r.ctx))
	must(bob.CreateSession(r.ctx, service))
	_, err = bob.CreateSession(r.ctx, service)
	refused(t, err, http.StatusForbidden, "all 4 groups")
	r.ok(r.DeleteService(r.ctx, r.service))
	must(bob.CreateSession(r.ctx, service))
	must(r.CreateSession(r.ctx, must(r.CreateService(r.ctx))))
}

func TestNotificationPages(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.pushSession("")
	r.await(xmb.SessionStateChange, string(xmb.StateActive))
	for query, want := range map[string]string{"": "1 2", "limit=1": "2", "after=0&limit=1": "1", "after=1": "2", "after=2": "", "after=99": "1 2"} {
		_, reply, _ := r.do("GET", r.URL+"/xmb/v1.0/notifications?"+query, "")
		var list []xmb.Notification
		r.ok(json.Unmarshal([]byte(reply), &list))
		var ids []string
		for _, n := range list {
			ids = append(ids, n.ID)
		}
		equal(t, query, strings.Join(ids, " "), want)
	}
}

func TestWebhookRetriesInOrderAndOutlivesARestart(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	var down atomic.Bool
	down.Store(true)
	posts := make(chan string, 100)
	hook := r.origin(func(w http.ResponseWriter, req *http.Request) {
		var n xmb.Notification
		if err := json.Unmarshal(must(io.ReadAll(req.Body)), &n); err != nil {
			t.Error(err)
		}
		if down.Load() {
			w.WriteHeader(http.StatusServiceUnavailable)
			n.Information["to-state"] = "refused"
		}
		posts <- fmt.Sprint(n.Name, " ", n.Information["to-state"])
	})
	must(r.PatchService(r.ctx, r.service, xmb.Service{NotificationURL: hook, NotificationClasses: "critical, session"}))
	s := r.pushSession("")
	r.patch(s, `{"max-ingest-bitrate": 500}`) // of class Service
	r.await(xmb.ServiceAnnouncementChange, "")
	r.ok(r.DeleteSession(r.ctx, r.service, s.ID))
	for range 2 {
		equal(t, "while down", <-posts, "session-state-change refused")
	}
	r.close()
	down.Store(false)
	r.open()
	for _, state := range []xmb.SessionState{xmb.StateAnnounced, xmb.StateActive, xmb.StateTerminated} {
		post := <-posts
		for strings.HasSuffix(post, "refused") {
			post = <-posts
		}
		equal(t, "post", post, "session-state-change "+string(state))
	}
}

func TestAProviderCannotTakeAChannelGivenToAnother(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	s := r.session(`{}`)
	before := fmt.Sprintf(`{"session-start": 0, "session-stop": %d, "x-delivery": {"group": %q, "tsi": %d}}`, s.Start-1, s.Delivery.Group, *s.Delivery.TSI)
	bob := r.as("bob")
	service := must(bob.CreateService(r.ctx))
	_, err := bob.PatchSession(r.ctx, service, must(bob.CreateSession(r.ctx, service)), json.RawMessage(before))
	refused(t, err, http.StatusConflict, "x-delivery")
	equal(t, "the group of the same provider's earlier session", r.session("%s", before).Delivery.Group, s.Delivery.Group)
}
