//go:build linux && !race

package takeover

import (
	"context"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"example.com/flutecast/internal/testenv"
	"example.com/flutecast/xmb"
)

var mebibytes = flag.Int64("mib", 1024, "the size of the benchmarks' file, in MiB")

// unlimited sends on loopback as fast as the server can.
const unlimited = `operator: {token: operator}
bmsc: {link-rate: max, session-rate: max}
`

// pair returns a single server and one on a database and a bucket, with a client of each.
func pair(b *testing.B) (s *site, providers [2]*xmb.Client) {
	s = newSite(b)
	hosts := s.connect(0)
	s.servers[0] = s.serve("single", hosts[0], unlimited, nil, nil)
	s.servers[1] = s.serve("shared", hosts[1], unlimited, testenv.Postgres(b), testenv.S3(b))
	for i, v := range s.servers {
		s.until(v.name+" is ready", func() bool { return v.answers("/readyz") })
		providers[i] = &xmb.Client{URL: "http://" + v.host.Addr + ":8080", Token: "operator", HTTP: s.client}
	}
	return s, providers
}

// stage pushes the file to a session that has yet to start.
func (s *site) stage(provider *xmb.Client) staged {
	service, session := s.pushSession(provider, xmb.Session{Start: time.Now().Add(time.Hour).Unix()})
	size := *mebibytes << 20
	s.ok(provider.Push(s.Context(), session.Files.PushURL, xmb.Upload{Name: "large", Body: io.LimitReader(rand.NewChaCha8([32]byte{}), size), Size: size}))
	return staged{s, provider, service, session}
}

// staged is a session with a file that has yet to be sent.
type staged struct {
	*site
	provider *xmb.Client
	service  int
	session  xmb.Session
}

// await returns when the server made the session's notification of that name.
func (r staged) await(name xmb.MessageName) time.Time {
	ctx, cancel := context.WithTimeout(r.Context(), patience)
	defer cancel()
	for {
		list, _, err := r.provider.Notifications(ctx, "", 0)
		r.ok(err)
		for _, n := range list {
			if n.Name == name && n.Information["source"] == fmt.Sprint(r.service, ":", r.session.ID) {
				date, err := strconv.ParseInt(n.Information["date"], 10, 64)
				r.ok(err)
				return time.UnixMilli(date)
			}
		}
		time.Sleep(100 * time.Millisecond)
	}
}

// send starts the session, and returns how long its file took to leave.
func (r staged) send() time.Duration {
	_, err := r.provider.PatchSession(r.Context(), r.service, r.session.ID, xmb.Session{Start: time.Now().Unix()})
	r.ok(err)
	began := r.await(xmb.FileDownloadStarted)
	return r.await(xmb.FileSuccessfullySent).Sub(began)
}

// peak returns the most memory that a server has had resident, in MiB.
func (v *server) peak() float64 {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", v.cmd.Process.Pid))
	v.site.ok(err)
	_, line, _ := strings.Cut(string(status), "VmHWM:")
	kibibytes, err := strconv.ParseFloat(strings.Fields(line)[0], 64)
	v.site.ok(err)
	return kibibytes / 1024
}

// BenchmarkMemory pushes a file to the server with a bucket, and has it sent after a restart with the cache wiped.
func BenchmarkMemory(b *testing.B) {
	s, providers := pair(b)
	v := s.servers[1]
	for b.Loop() {
		file := s.stage(providers[1])
		b.ReportMetric(v.peak(), "push-MiB")
		v.kill()
		s.ok(os.RemoveAll(v.data))
		v.start()
		s.until("the server is back", func() bool { return v.answers("/readyz") })
		file.send()
		b.ReportMetric(v.peak(), "refill-and-send-MiB")
	}
}

// BenchmarkCachedRate has the two servers send a file in turn, and compares their median rates.
func BenchmarkCachedRate(b *testing.B) {
	s, providers := pair(b)
	var rates [2][]float64
	for turn := 0; b.Loop(); turn++ {
		files := [2]staged{s.stage(providers[0]), s.stage(providers[1])}
		for _, i := range []int{turn % 2, 1 - turn%2} {
			rates[i] = append(rates[i], float64(*mebibytes<<23)/files[i].send().Seconds()/1e9)
		}
		for _, f := range files {
			s.ok(f.provider.DeleteService(s.Context(), f.service))
		}
	}
	b.Logf("Gbit/s, single: %.2f, shared: %.2f", rates[0], rates[1])
	median := func(list []float64) float64 { return slices.Sorted(slices.Values(list))[len(list)/2] }
	b.ReportMetric(median(rates[0]), "single-Gbit/s")
	b.ReportMetric(median(rates[1]), "shared-Gbit/s")
	b.ReportMetric(100*median(rates[1])/median(rates[0]), "%")
}
