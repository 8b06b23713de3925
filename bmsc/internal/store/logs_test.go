package store

import (
	"context"
	"fmt"
	"testing"

	"example.com/flutecast/xmb"
)

func testEachProviderKeepsItsNewestNotifications(t *testing.T, ctx context.Context) {
	s := open(t, ctx, bounds{notifications: 3, pruneEvery: 4})
	s.Notify("quiet", 1, xmb.Notification{})
	for range 9 { // in turn, so that one has the even IDs and one the odd
		s.Notify("even", 2, xmb.Notification{})
		s.Notify("odd", 3, xmb.Notification{})
	}
	ok(t, s.Flush())
	for provider, want := range map[string]string{"quiet": "[1]", "even": "[14 16 18]", "odd": "[15 17 19]"} {
		list, err := s.Notifications(ctx, provider, xmb.Query{Limit: 100})
		ok(t, err)
		var ids []string
		for _, n := range list {
			ids = append(ids, n.ID)
		}
		if fmt.Sprint(ids) != want {
			t.Errorf("%s has %v, want %s", provider, ids, want)
		}
	}
}

func testEachSessionKeepsItsNewestReports(t *testing.T, ctx context.Context) {
	s := open(t, ctx, bounds{reports: 3, reportBytes: 100})
	s.PutService(Service{ID: 1})
	for i, c := range []struct {
		size, count int
		want        string
	}{{1, 2, "[1 2]"}, {1, 5, "[5 6 7]"}, {50, 5, "[11 12]"}} {
		session := i + 1
		s.AddSession(Session{ID: session, Service: 1})
		for n := range c.count {
			ok(t, s.AddReport(1, session, fmt.Appendf(nil, "%*d", c.size, n), n == c.count-1).Wait())
		}
		defer func() { // once the other sessions have been pruned too
			list, err := s.Reports(ctx, xmb.Query{Session: session, Limit: 100})
			ok(t, err)
			var ids []int64
			for _, r := range list {
				ids = append(ids, r.ID)
			}
			if fmt.Sprint(ids) != c.want {
				t.Errorf("session %d has %v, want %s", session, ids, c.want)
			}
		}()
	}
}
