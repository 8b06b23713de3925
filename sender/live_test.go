package sender

import (
	"context"
	"testing"
	"time"

	"example.com/flutecast/receiver"
)

func TestLiveFollowsEachReceiver(t *testing.T) {
	for name, stream := range map[string]bool{"file": false, "stream": true} {
		t.Run(name, func(t *testing.T) {
			const size = 24 << 20
			r := newRoom(t, size)
			r.listen(receiver.Config{Name: "clean"})
			seen := 0
			r.listen(receiver.Config{Name: "fades", Drop: func() bool { seen++; return seen > 1000 }})
			s := r.sender(Config{WaitFor: 2, MaxRate: 50e6})
			if l := s.Live(); l.Files != 0 || l.DoneBytes != 0 {
				t.Errorf("before Send: %+v", l)
			}
			ctx, stop := context.WithCancel(t.Context())
			what, done := r.transfer(), make(chan struct{})
			what.Stream = stream
			go func() { _, _ = s.Send(ctx, what); close(done) }()
			defer func() { stop(); <-done }()
			for l := s.Live(); ; l = s.Live() {
				if len(l.Receivers) == 2 && l.Receivers[0].Bytes > size/8 && l.DoneBytes < size {
					if l.Location != "file:///a" || l.Files != 1 || l.TotalBytes != size || l.Receivers[0].Bytes > l.DoneBytes {
						t.Errorf("%+v", l)
					}
					if faded := l.Receivers[1].Bytes; !stream && faded > 2<<20 {
						t.Errorf("a receiver that heard 1,000 packets has %d bytes", faded)
					}
					return
				}
				select {
				case <-done:
					t.Fatalf("no progress was seen: %+v", l)
				case <-time.After(5 * time.Millisecond):
				}
			}
		})
	}
}
