package bmsc_test

import (
	"fmt"
	"path/filepath"
	"testing"
	"time"

	"example.com/flutecast/internal/database"
	"example.com/flutecast/internal/testenv"
	"example.com/flutecast/xmb"
)

func TestNumberingCarriesOnAlongAChannel(t *testing.T) {
	t.Parallel()
	remove := func(r *rig, s xmb.Session) { r.ok(r.DeleteSession(r.ctx, r.service, s.ID)) }
	for name, leave := range map[string]func(*rig, xmb.Session){
		"deleted":   remove,
		"stopped":   func(r *rig, s xmb.Session) { r.patch(s, `{"session-start": 1, "session-stop": 2}`) },
		"moved":     func(r *rig, s xmb.Session) { r.patch(s, `{"x-delivery": {"tsi": 8}}`) },
		"restarted": func(r *rig, s xmb.Session) { remove(r, s); r.close(); r.open() },
		"upgraded": func(r *rig, s xmb.Session) {
			r.patch(s, `{"session-start": 1, "session-stop": 2}`)
			r.close()
			db := must(database.Open(r.ctx, filepath.Join(r.cfg.Dir, "bmsc.db"), make([]string, 3)))
			must(db.ExecContext(r.ctx, `DROP TABLE IF EXISTS channels; DROP TABLE mb2_peers; DELETE FROM counters WHERE name = 'channel';
				DELETE FROM schema_migrations WHERE version > 1`))
			r.ok(db.Close())
			r.open()
			remove(r, s)
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r, group := newRig(t), testenv.Group(t).String()
			air, pinned := r.tap(group), fmt.Sprintf(`, "x-delivery": {"group": %q, "tsi": 7}`, group)
			first := r.pushSession(pinned)
			r.push(first, "old", []byte("old"))
			old := air.expect("old", []byte("old"))
			leave(r, first)
			r.push(r.pushSession(pinned), "new", []byte("new"))
			if toi := air.expect("new", []byte("new")).TOI; toi <= old.TOI {
				t.Errorf("TOI %d follows %d", toi, old.TOI)
			}
			equal(t, "FDT instances used twice", air.reusedInstances(), "[]")
		})
	}
}

func TestSessionsThatTakeTurnsOnAChannelShareItsNumbering(t *testing.T) {
	t.Parallel()
	r, group := newRig(t), testenv.Group(t).String()
	air, tomorrow := r.tap(group), time.Now().Unix()+86400
	var sessions [2]xmb.Session
	wait := func(i int) {
		start := tomorrow + int64(i)
		sessions[i] = r.patch(sessions[i], `{"session-start": %d, "session-stop": %d, "ingest-mode": "Push",
			"x-delivery": {"group": %q, "tsi": 7, "profile": "3gpp"}}`, start, start+1, group)
	}
	for i := range sessions {
		sessions[i].ID = must(r.CreateSession(r.ctx, r.service))
		wait(i)
	}
	var last uint64
	for lap := range 2 {
		name := func(i int) string { return fmt.Sprintf("file%d-%d", lap, i) }
		for i, s := range sessions { // both stage a file before either sends
			r.push(s, name(i), []byte(name(i)))
		}
		for i, s := range sessions {
			r.patch(s, `{"session-start": NOW, "session-stop": %d}`, tomorrow)
			toi := air.expect(name(i), []byte(name(i))).TOI
			if toi <= last {
				t.Errorf("%s: TOI %d follows %d", name(i), toi, last)
			}
			last = toi
			r.await(xmb.FileSuccessfullySent, name(i))
			wait(i)
		}
	}
	equal(t, "FDT instances used twice", air.reusedInstances(), "[]")
}
