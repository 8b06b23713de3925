package httpapi

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"time"

	"example.com/flutecast/mcdata/internal/rest"
	"example.com/flutecast/mcdata/internal/server/core"
	"example.com/flutecast/mcdata/internal/tcpflow"
	"example.com/flutecast/mcdata/wire"
)

// writeStall ends the stream of a client that has stopped reading.
const writeStall = 30 * time.Second

func streamOptions(r *http.Request) (o core.StreamOptions, err error) {
	query := r.URL.Query()
	if o.After, err = number("after", cmp.Or(r.Header.Get("Last-Event-ID"), query.Get("after")), -1); err != nil {
		return o, err
	}
	if o.Multicast, err = boolean("multicast", query.Get("multicast")); err != nil {
		return o, err
	}
	o.ReportsOnly, err = boolean("reports-only", query.Get("reports-only"))
	o.Answers = query.Has("multicast") && !o.ReportsOnly // only a client that receives says either way
	return o, err
}

// events serves the user's stream as server-sent events.
func (a *API) events(c call) error {
	options, err := streamOptions(c.r)
	if err != nil {
		return err
	}
	stream := a.Service.Subscribe(c.User, options)
	defer stream.Close()
	events, err := stream.Take()
	if err != nil {
		return err
	}
	c.w.Header().Set("Content-Type", "text/event-stream")
	c.w.Header().Set("X-Accel-Buffering", "no") // nginx would hold events back
	c.w.Header().Set(rest.HeaderHeartbeat, strconv.Itoa(int(rest.Heartbeat.Seconds())))
	tcpflow.Watch(c.conn(), rest.OutOfReach-rest.Heartbeat)
	defer tcpflow.Watch(c.conn(), 0)
	heartbeat := time.NewTicker(rest.Heartbeat)
	defer heartbeat.Stop()
	for c.r.Context().Err() == nil && send(c.w, events) == nil {
		for events, err = stream.Take(); err == nil && len(events) == 0; events, err = stream.Take() {
			select {
			case <-stream.Wake():
			case <-heartbeat.C:
				if send(c.w, nil) != nil {
					return nil
				}
			case <-stream.Done():
				return nil
			case <-c.r.Context().Done():
				return nil
			}
		}
		if err != nil {
			break
		}
	}
	return nil // the reply has begun; the client resumes
}

// send writes events, or a comment if there are none.
func send(w http.ResponseWriter, events []wire.Event) error {
	control := http.NewResponseController(w)
	_ = control.SetWriteDeadline(time.Now().Add(writeStall)) // a wrapped writer may have none
	if len(events) == 0 {
		_, _ = io.WriteString(w, ":\n\n") // Flush reports the error
	}
	for _, e := range events {
		data, err := json.Marshal(e)
		if err == nil && e.ID != 0 {
			_, err = fmt.Fprintf(w, "id: %d\n", e.ID)
		}
		if err == nil {
			_, err = fmt.Fprintf(w, "data: %s\n\n", data)
		}
		if err != nil {
			return err
		}
	}
	return control.Flush()
}
