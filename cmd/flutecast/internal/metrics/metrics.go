// Package metrics publishes a server's or a receiver's counters to Prometheus.
package metrics

import (
	"net/http"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
)

// handler serves the Go and process metrics, the version, and more.
func handler(version string, more ...prometheus.Collector) http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	registry.MustRegister(collector(func(e emitter) {
		e.gauge("build_info", "Always 1.", 1, "version", version)
	}))
	registry.MustRegister(more...)
	return promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: 4})
}

// collector reads its values at each scrape, so nothing counts twice.
type collector func(emitter)

// Describe sends nothing, which lets the set of series vary.
func (collector) Describe(chan<- *prometheus.Desc) {}

func (c collector) Collect(out chan<- prometheus.Metric) { c(out) }

// emitter's labels are pairs of name and value.
type emitter chan<- prometheus.Metric

func (e emitter) counter(name, help string, value int64, labels ...string) {
	e.emit(prometheus.CounterValue, name+"_total", help, value, labels)
}

func (e emitter) gauge(name, help string, value int64, labels ...string) {
	e.emit(prometheus.GaugeValue, name, help, value, labels)
}

func (e emitter) emit(kind prometheus.ValueType, name, help string, value int64, pairs []string) {
	labels := prometheus.Labels{}
	for i := 0; i < len(pairs); i += 2 {
		labels[pairs[i]] = pairs[i+1]
	}
	metric, err := prometheus.NewConstMetric(prometheus.NewDesc("flutecast_"+name, help, nil, labels), kind, float64(value))
	if err != nil {
		metric = prometheus.NewInvalidMetric(prometheus.NewInvalidDesc(err), err)
	}
	e <- metric
}
