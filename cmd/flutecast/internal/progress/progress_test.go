package progress

import (
	"fmt"
	"net/netip"
	"regexp"
	"strings"
	"testing"
	"time"

	"example.com/flutecast/cmd/flutecast/internal/terminal"
	"example.com/flutecast/flute"
	"example.com/flutecast/receiver"
	"example.com/flutecast/sender"
)

const mebibyte = 1 << 20

var epoch = time.Unix(1e9, 0)

// room is a transfer to n receivers after two seconds at 10 MiB/s. The last limits the rate, and the one before has failed.
func room(n int, total int64, name string) Sending {
	s := Send{Rounds: 1, WaitFor: n}
	var v Sending
	for second := range int64(3) {
		sent := (second + 2) * 10 * mebibyte
		l := sender.Live{Stats: sender.Stats{TotalBytes: total, PayloadBytes: sent, WireBytes: sent}, Files: 1, DoneBytes: sent, Location: flute.FileLocation(name)}
		for i := range n {
			r := sender.Receiver{ID: fmt.Sprint(i), Name: fmt.Sprintf("%.12s-%02d", name, i), Address: netip.AddrFrom4([4]byte{10, 0, 0, byte(i)}), Of: 1}
			if r.Loss, r.Limits = float64(i%7)/100, i == n-1; i == n-2 {
				r.Failed, r.Reason = 1, "the disk is full at "+name
			}
			l.Receivers = append(l.Receivers, sender.LiveReceiver{Receiver: r, Bytes: sent})
		}
		v = s.Sample(epoch.Add(time.Duration(second)*time.Second), l)
	}
	return v
}

func expectRows(t *testing.T, v terminal.View, width, height int, want string) {
	t.Helper()
	if got := strings.Join(v.Rows(terminal.Style{}, width, height), "\n"); got != strings.TrimPrefix(want, "\n") {
		t.Errorf("at %d by %d:\n%s", width, height, got)
	}
}

func TestSendDisplay(t *testing.T) {
	expectRows(t, room(3, 100*mebibyte, "lab"), 79, 23, `
lab
[##########--------------]  40%    40 MiB of 100 MiB  83.9 Mbit/s       6s left
3 receivers, 1 failed; lab-02 limits the rate
lab-00  10.0.0.0  [##########---------------]  40%   0.0% loss
lab-01  10.0.0.1  the disk is full at lab
lab-02  10.0.0.2  [##########---------------]  40%   2.0% loss  limits the rate`)
	expectRows(t, room(100, 100*mebibyte, "lab"), 39, 7, `
lab
[##---]  40%  83.9 Mbit/s       6s left
100 receivers, 1 failed; lab-99 limits
lab-06   40%   6.0% loss
lab-98  the disk is full at lab
lab-99   40%   1.0% loss  limits
and 97 more, at 40% or further`)
	expectRows(t, room(1, 0, "stdin"), 79, 23, `
stdin
40 MiB so far  83.9 Mbit/s
1 receiver; stdin-00 limits the rate
stdin-00  10.0.0.0    40 MiB   0.0% loss  limits the rate`)
}

func TestEveryDisplayFitsAndIsText(t *testing.T) {
	colours := regexp.MustCompile("\x1b\\[[0-9]+m")
	for _, v := range []Sending{
		room(100, 1<<42, "教室のコンピューター/とても長いファイルの名前.img"), room(3, 0, "a\x1b[2J\x1b]0;title\a\r\nb"), room(0, 100*mebibyte, strings.Repeat("long", 60)),
	} {
		for _, style := range []terminal.Style{{}, {Colour: true, Unicode: true}} {
			for _, width := range []int{0, 1, 5, 12, 20, 29, 30, 39, 47, 59, 64, 72, 79, 159} {
				for _, height := range []int{0, 1, 2, 3, 4, 5, 23} {
					rows := v.Rows(style, width, height)
					if len(rows) > height {
						t.Fatalf("%d rows in %d", len(rows), height)
					}
					for _, row := range rows {
						if row = colours.ReplaceAllString(row, ""); terminal.Width(row) > width || strings.ContainsAny(row, "\x1b\a\r\n") {
							t.Fatalf("in %d columns: %q", width, row)
						}
					}
				}
			}
		}
	}
}

func TestOnlyAConfirmationMakesAReceiverDone(t *testing.T) {
	s := Send{Rounds: 1, WaitFor: 4}
	at := func(name string, files int, silent bool) sender.LiveReceiver {
		return sender.LiveReceiver{Receiver: sender.Receiver{Name: name, Address: netip.IPv6Loopback(), Files: files, Of: 2}, Bytes: 1000, Silent: silent}
	}
	l := sender.Live{Stats: sender.Stats{TotalBytes: 1000}, Files: 2, FilesDone: 2, DoneBytes: 1000, Receivers: []sender.LiveReceiver{at("a", 2, true), at("b", 1, false), at("c", 0, true)}}
	expectRows(t, s.Sample(epoch, l), 50, 23, `
All is sent; waiting for the receivers.
[################] 100%      0 bit/s
3 of 4 receivers, 1 done, 1 silent
a  [###########] 100%   0.0% loss  done
b  [###########]  99%   0.0% loss  finishing
c  [###########]  99%   0.0% loss  silent`)
}

func TestRecvGivesNoTimeLeftWhileFilesAreStillBeingDescribed(t *testing.T) {
	var r Recv
	for second, missing := range []int64{10, 20, 30, 29, 28, 27} {
		s := receiver.Stats{Active: 9, Current: "file:///a", ReceivedBytes: int64(second+1) * mebibyte, MissingBytes: missing * mebibyte}
		if o := r.Sample(epoch.Add(time.Duration(second)*time.Second), s); (o.Total > 0) != (second >= 4) {
			t.Errorf("after %d s: %+v", second, o)
		}
	}
}

func TestRecvDisplay(t *testing.T) {
	var r Recv
	now := epoch
	after := func(d time.Duration, s receiver.Stats) Overall {
		now = now.Add(d)
		return r.Sample(now, s)
	}
	expectRows(t, after(0, receiver.Stats{}), 79, 23, "Waiting for a sender.")
	resumed := receiver.Stats{Active: 1, Current: "file:///a%20b", CurrentSize: 100 * mebibyte, CurrentBytes: 50 * mebibyte, MissingBytes: 50 * mebibyte}
	after(time.Second, resumed)
	resumed.ReceivedBytes, resumed.CurrentBytes, resumed.MissingBytes = 10*mebibyte, 60*mebibyte, 40*mebibyte
	expectRows(t, after(time.Second, resumed), 79, 23, `
a b
[##############----------]  60%    60 MiB of 100 MiB  83.9 Mbit/s       4s left`)
	if o := after(5*time.Second, resumed); o.Aside != "nothing for 5s" || o.Rate != 0 {
		t.Errorf("stalled: %+v", o)
	}
	over := receiver.Stats{ReceivedBytes: 50 * mebibyte, Delivered: 1}
	after(time.Second, over)
	expectRows(t, after(3*time.Second, over), 79, 23, "Waiting for more, after 1 file.")
	stream := receiver.Stats{ReceivedBytes: 53 * mebibyte, Delivered: 1, Active: 1, Current: "file:///stdin", CurrentSize: -1, CurrentBytes: 3 * mebibyte}
	expectRows(t, after(time.Second, stream), 79, 23, "stdin\n3 MiB so far  0 bit/s")
}
