//go:build linux && !race

package takeover

import (
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"strings"
	"syscall"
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

// pair returns a site with a single server, and one on a database and a bucket.
func pair(b *testing.B) *site {
	s := newSite(b)
	hosts := s.connect(0)
	s.servers[0] = s.serve("single", hosts[0], unlimited, nil, nil)
	s.servers[1] = s.serve("shared", hosts[1], unlimited, testenv.Postgres(b), testenv.S3(b))
	return s
}

// staged is a session with one file, which it sends round and round while it is started.
type staged struct {
	*server
	provider *xmb.Client
	service  int
	session  xmb.Session
}

func (v *server) stage() staged {
	s, size := v.site, *mebibytes<<20
	s.until(v.name+" is ready", func() bool { return v.answers("/readyz") })
	f := staged{server: v, provider: &xmb.Client{URL: "http://" + v.host.Addr + ":8080", Token: "operator", HTTP: s.client}}
	f.service, f.session = s.pushSession(f.provider, xmb.Session{
		Start:    time.Now().Add(time.Hour).Unix(),
		Delivery: &xmb.Delivery{FEC: "none", Carousel: &xmb.Carousel{Mode: xmb.CarouselBackToBack}},
	})
	s.ok(f.provider.Push(s.Context(), f.session.Files.PushURL, xmb.Upload{Name: "large", Body: io.LimitReader(rand.NewChaCha8([32]byte{}), size), Size: size}))
	return f
}

func (f staged) startIn(wait time.Duration) {
	_, err := f.provider.PatchSession(f.site.Context(), f.service, f.session.ID, xmb.Session{Start: time.Now().Add(wait).Unix()})
	f.site.ok(err)
}

// sent returns the bytes that the server has multicast.
func (f staged) sent() float64 {
	return f.site.metric("http://"+f.host.Addr+":8080/metrics", "flutecast_multicast_bytes_total")
}

// rate sends for a second, and returns the Gbit/s.
func (f staged) rate() float64 {
	f.startIn(0)
	defer f.startIn(time.Hour)
	time.Sleep(200 * time.Millisecond)
	before, began := f.sent(), time.Now()
	time.Sleep(time.Second)
	return 8 * (f.sent() - before) / time.Since(began).Seconds() / 1e9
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
	s := pair(b)
	v := s.servers[1]
	for b.Loop() {
		file := v.stage()
		b.ReportMetric(v.peak(), "push-MiB")
		v.kill()
		s.ok(os.RemoveAll(v.data))
		v.start()
		s.until("the server is back", func() bool { return v.answers("/readyz") })
		file.startIn(0)
		s.until("the file has been sent", func() bool { return file.sent() > float64(*mebibytes<<20) })
		b.ReportMetric(v.peak(), "refill-and-send-MiB")
		s.ok(file.provider.DeleteService(s.Context(), file.service))
	}
}

// BenchmarkCachedRate has the two servers send a file in turn, and compares their median rates.
func BenchmarkCachedRate(b *testing.B) {
	s := pair(b)
	files := [2]staged{s.servers[0].stage(), s.servers[1].stage()}
	syscall.Sync() // what the S3 server has written
	var rates [2][]float64
	for turn := 0; b.Loop(); turn++ {
		for _, i := range []int{turn % 2, 1 - turn%2} {
			rates[i] = append(rates[i], files[i].rate())
		}
	}
	b.Logf("Gbit/s, single: %.1f, shared: %.1f", rates[0], rates[1])
	median := func(list []float64) float64 { return slices.Sorted(slices.Values(list))[len(list)/2] }
	b.ReportMetric(median(rates[0]), "single-Gbit/s")
	b.ReportMetric(median(rates[1]), "shared-Gbit/s")
	b.ReportMetric(100*median(rates[1])/median(rates[0]), "%")
}
