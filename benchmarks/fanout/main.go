// Fanout measures how long an MCData group request takes to reach every
// connected member, with and without a member that has stopped reading. Server
// and members share this process and talk over loopback TCP.
//
//	go run ./benchmarks/fanout -members 5000
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"example.com/flutecast/mcdata"
	"example.com/flutecast/mcdata/wire"
)

const (
	group   = "sip:all@example.org"
	target  = time.Second
	payload = 512 << 10
)

func main() {
	members := flag.Int("members", 5000, "connected members; each takes two file descriptors")
	rounds := flag.Int("rounds", 5, "requests to time in each case")
	flag.Parse()
	if err := run(*members, max(*rounds, 1)); err != nil {
		fmt.Fprintln(os.Stderr, "fanout:", err)
		os.Exit(1)
	}
}

// bench has the sender as user 0, the stalled member as 1, and then the others.
type bench struct {
	url      string
	http     *http.Client
	members  int
	arrivals chan time.Time
}

func user(i int) string { return fmt.Sprintf("sip:unit%d@example.org", i) }

func (b *bench) client(i int) *mcdata.Client {
	return &mcdata.Client{URL: b.url, Token: user(i), HTTP: b.http}
}

func run(members, rounds int) error {
	ctx, cancel := context.WithTimeout(context.Background(), 5*time.Minute)
	defer cancel()
	dir, err := os.MkdirTemp("", "fanout")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	web := httptest.NewUnstartedServer(nil)
	b := &bench{
		url: "http://" + web.Listener.Addr().String(), members: members, arrivals: make(chan time.Time, members),
		http: &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 256}},
	}
	config := mcdata.Config{Dir: dir, BaseURL: b.url, MaxPayloadSize: payload, Groups: []mcdata.Group{{ID: group}}}
	for i := range members + 2 {
		config.Users = append(config.Users, mcdata.User{ID: user(i), Token: user(i)})
		config.Groups[0].Members = append(config.Groups[0].Members, user(i))
	}
	server, err := mcdata.Open(ctx, config)
	if err != nil {
		return err
	}
	defer server.Close()
	web.Config.Handler = server
	web.Start()
	return b.measure(ctx, rounds)
}

func (b *bench) measure(ctx context.Context, rounds int) error {
	if err := b.connect(ctx); err != nil {
		return err
	}
	clean, _, err := b.series(ctx, "all reading", rounds)
	if err != nil {
		return err
	}
	stalled, err := b.stall(ctx)
	if err != nil {
		return err
	}
	defer stalled.Close()
	slowed, transaction, err := b.series(ctx, "one stalled", rounds)
	if err != nil {
		return err
	}
	began := time.Now()
	if err := b.each(2, func(i int) error {
		return b.client(i).Report(ctx, wire.Report{TransactionID: transaction, Status: wire.Completed})
	}); err != nil {
		return err
	}
	fmt.Printf("%d reports stored in %v\n", b.members, time.Since(began).Round(time.Millisecond))
	if max(clean, slowed) > target {
		return fmt.Errorf("a request took more than %v", target)
	}
	return nil
}

func (b *bench) each(first int, do func(int) error) error {
	var all errgroup.Group
	all.SetLimit(128)
	for i := first; i < b.members+2; i++ {
		all.Go(func() error { return do(i) })
	}
	return all.Wait()
}

func (b *bench) connect(ctx context.Context) error {
	if err := b.each(0, func(i int) error { return b.client(i).SetAffiliation(ctx, group, true) }); err != nil {
		return err
	}
	return b.each(2, func(i int) error {
		ready := make(chan error, 2)
		go func() {
			ready <- b.client(i).Events(ctx, func(e wire.Event) {
				if e.Request != nil {
					b.arrivals <- time.Now()
				} else if e.Ready != nil && len(ready) == 0 {
					ready <- nil
				}
			})
		}()
		return <-ready
	})
}

// stall opens a member's stream, never reads it, and has more sent to it than
// the socket buffers hold, so that the server's write blocks.
func (b *bench) stall(ctx context.Context) (net.Conn, error) {
	conn, err := net.Dial("tcp", strings.TrimPrefix(b.url, "http://"))
	if err != nil {
		return nil, err
	}
	_, err = fmt.Fprintf(conn, "GET /mcdata/v1/events HTTP/1.1\r\nHost: bench\r\nAuthorization: Bearer %s\r\n\r\n", user(1))
	for i := 0; i < 32 && err == nil; i++ {
		_, err = b.client(0).SendMessage(ctx, wire.Request{To: user(1), Payload: make([]byte, payload)})
	}
	return conn, err
}

// series times requests from before the POST until the last member has its copy.
func (b *bench) series(ctx context.Context, name string, rounds int) (worst time.Duration, transaction string, err error) {
	file, err := b.client(0).Upload(ctx, mcdata.Upload{Body: strings.NewReader("content"), Name: "map.pdf"})
	if err != nil {
		return 0, "", err
	}
	var times []time.Duration
	for range rounds {
		began := time.Now()
		receipt, err := b.client(0).Submit(ctx, wire.Request{Kind: wire.FD, Group: group, Content: file, Disposition: wire.WantCompleted})
		if err != nil {
			return 0, "", err
		}
		var last time.Duration
		for range b.members {
			select {
			case at := <-b.arrivals:
				last = max(last, at.Sub(began))
			case <-ctx.Done():
				return 0, "", errors.New("some members never got the request")
			}
		}
		times, transaction = append(times, last.Round(time.Millisecond)), receipt.TransactionID
	}
	slices.Sort(times)
	fmt.Printf("%d members, %s: the last has the request after %v (median of %d; worst %v)\n", b.members, name, times[rounds/2], rounds, times[rounds-1])
	return times[rounds-1], transaction, nil
}
