package bmsc_test

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"slices"
	"strings"
	"testing"

	"example.com/flutecast/flute/repair"
	"example.com/flutecast/internal/repairwire"
	"example.com/flutecast/internal/status"
	"example.com/flutecast/xmb"
)

func (r *rig) focus(s xmb.Session, files, receivers status.Page) status.Session {
	return r.console.Focus("alice", status.Focus{Session: fmt.Sprint(s.ID), Files: files, Receivers: receivers}).Sessions[0]
}

// tell reports a file as received or, with a reason, as failed.
func (r *rig) tell(s xmb.Session, receiver, name, reason string) {
	r.Helper()
	report := repair.Report{ClientID: "id-" + receiver, Name: receiver, Files: []repair.FileReport{{URI: "file:///" + name, Success: reason == "", Reason: reason}}}
	url := s.Files.SAFileURL[:strings.LastIndex(s.Files.SAFileURL, "/")] + repairwire.ReportPath
	if code, reply, _ := r.do(http.MethodPost, url, string(report.Marshal()), "Content-Type", repair.ReportType); code >= 300 {
		r.Fatal(code, reply)
	}
}

func TestEachReceiversTallyIsItsLastWordOnTheFilesHeld(t *testing.T) {
	t.Parallel()
	r, random := newRig(t), rand.New(rand.NewPCG(1, 2))
	s := r.pushSession("")
	names, receivers := []string{"a", "b", "c", "d", "e"}, []string{"p", "q", "r"}
	said := map[[2]string]string{} // the reason, by receiver and file
	check := func(when any) {
		var got, want []string
		session, failing := r.focus(s, status.Page{}, status.Page{}), 0
		for _, who := range receivers {
			var confirmed, failed int
			for _, name := range names {
				if reason, ok := said[[2]string{who, name}]; reason != "" {
					failed++
				} else if ok {
					confirmed++
				}
			}
			if failing += min(failed, 1); confirmed+failed > 0 {
				want = append(want, fmt.Sprint(who, confirmed, failed, min(failed, status.MaxFailures)))
			}
			for _, tally := range r.focus(s, status.Page{}, status.Page{Find: "ID-" + who}).Detail.Receivers {
				got = append(got, fmt.Sprint(tally.Name, tally.Confirmed, tally.Failed, len(tally.Failures)))
				for _, f := range tally.Failures {
					equal(t, "reason", f.Reason, said[[2]string{who, strings.TrimPrefix(f.Location, "file:///")}])
				}
			}
		}
		byAll := slices.DeleteFunc(slices.Clone(session.Files), func(f status.File) bool { return f.Confirmed == 0 || f.Confirmed < len(want) })
		equal(t, fmt.Sprint("files confirmed at ", when), session.Detail.ConfirmedFiles, len(byAll))
		equal(t, fmt.Sprint("tallies at ", when), fmt.Sprint(got, session.Reporting, session.Failing), fmt.Sprint(want, len(want), failing))
	}
	for _, name := range names {
		r.push(s, name, []byte(name))
	}
	for step := range 80 {
		name, who := names[random.IntN(len(names))], receivers[random.IntN(len(receivers))]
		switch kind := random.IntN(10); {
		case kind > 1:
			reason := []string{"", fmt.Sprint("failed: ", step)}[kind%2]
			r.tell(s, who, name, reason)
			said[[2]string{who, name}] = reason
		case kind == 0:
			r.ok(r.Cancel(r.ctx, s.Files.PushURL, name))
			fallthrough
		default:
			r.push(s, name, []byte(fmt.Sprint("version ", step)))
			for _, who := range receivers {
				delete(said, [2]string{who, name})
			}
		}
		check(step)
	}
}

func TestAFocusPagesThroughOneSessionsFiles(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.pushSession("")
	s := r.session(`{"files-session": {"ingest-mode": "Push"}}`) // it starts in an hour
	for i := range status.PageRows + 2 {
		r.push(s, fmt.Sprintf("Plan é%02d", i), []byte("x"))
	}
	names := func(page status.Page) (list []string) {
		session := r.focus(s, page, status.Page{})
		for _, f := range session.Files {
			list = append(list, f.Location[len(f.Location)-2:])
		}
		return append(list, fmt.Sprint(session.Detail.FilePage))
	}
	equal(t, "past the end", fmt.Sprint(names(status.Page{From: 999})), "[20 21 {20 20 22}]")
	r.ok(r.console.SetPriority("alice", fmt.Sprint(s.ID), "file:///Plan%20%C3%A921", 5))
	r.close()
	r.open()
	equal(t, "found", fmt.Sprint(names(status.Page{Find: "plan É2"})), "[21 20 {0 20 2}]")

	refused(t, r.console.SetPriority("alice", fmt.Sprint(s.ID), "file:///x", 101), http.StatusBadRequest, "priority")
	refused(t, r.console.SetPriority("bob", fmt.Sprint(s.ID), "file:///x", 1), http.StatusNotFound, "session")
	equal(t, "what another provider sees", len(r.console.Focus("bob", status.Focus{Session: fmt.Sprint(s.ID)}).Sessions), 0)
	all := r.console.Focus("alice", status.Focus{}).Sessions
	equal(t, "sessions, and their files", fmt.Sprint(len(all), len(all[1].Files), all[1].FileCount), "2 0 22")
}
