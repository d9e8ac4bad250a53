package xtr

import (
	"net/http"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/lisp-decent/lisp-decent/decent"
)

func (n *Node) metricsHandler() http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}), statusCollector(n.Status))
	const scrapers = 4
	return promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: scrapers, ErrorHandling: promhttp.ContinueOnError})
}

// A statusCollector makes metrics of a status, so that the packet path has no counters but its own.
type statusCollector func() Status

// Describe sends nothing, since the metrics come and go with the nodes.
func (statusCollector) Describe(chan<- *prometheus.Desc) {}

func (status statusCollector) Collect(out chan<- prometheus.Metric) {
	s, m := status(), metrics(out)
	m.gauge("info", "The node's name and its kind of mapping system.", 1, prometheus.Labels{"name": s.Name, "system": string(s.System), "xtr_id": s.XTRID})
	m.gauge("healthy", "1 if the node can do its job.", oneIf(s.Health().Healthy), nil)
	m.gauge("mappings", "Mappings held as a Map-Server.", float64(s.MappingCount), nil)
	m.gauge("nodes", "Nodes that are known, this one too.", float64(s.NodeCount), nil)
	m.gauge("sessions", "Nodes with which there are encryption keys.", float64(len(s.Sessions)), nil)
	m.traffic("tunnel", "all nodes", s.Traffic, prometheus.Labels{})
	for code, count := range tally(s.Problems, func(p decent.Problem) string { return p.Code }) {
		m.gauge("problems", "Present problems.", count, prometheus.Labels{"code": code})
	}
	states := tally(s.Registrations, func(r decent.RegistrationStatus) decent.RegistrationState { return r.State })
	for _, state := range []decent.RegistrationState{decent.StatePending, decent.StateRegistered, decent.StateRefused, decent.StateSilent} {
		m.gauge("registrations", "This node's registrations, each at one server.", states[state], prometheus.Labels{"state": string(state)})
	}
	kinds := tally(s.Nodes, func(n NodeStatus) PathKind { return n.Path })
	for _, kind := range []PathKind{PathDirect, PathRelayed, PathIdle, PathDown} {
		m.gauge("paths", "Other nodes, by how they are reached.", kinds[kind], prometheus.Labels{"path": string(kind)})
	}
	for reason, count := range s.Drops {
		m.add(prometheus.CounterValue, "dropped_packets_total", "Dropped packets and messages.", float64(count), prometheus.Labels{"reason": string(reason)})
	}
	if s.NAT != nil {
		m.add(prometheus.CounterValue, "relayed_bytes_total", "Bytes relayed for other nodes.", float64(s.NAT.RelayedBytes), nil)
	}
	for _, node := range s.Nodes {
		// Only those in use get series of their own, or n nodes would make n² of them.
		if node.Name == "" || node.Traffic == (Traffic{}) {
			continue
		}
		m.traffic("peer", "one node", node.Traffic, prometheus.Labels{"peer": node.Name, "xtr_id": node.XTRID})
		if node.RTTMillis > 0 {
			m.gauge("peer_round_trip_seconds", "The round trip to one node.", node.RTTMillis/1000, prometheus.Labels{"peer": node.Name, "xtr_id": node.XTRID})
		}
	}
}

type metrics chan<- prometheus.Metric

func (m metrics) add(kind prometheus.ValueType, name, help string, value float64, labels prometheus.Labels) {
	// It fails only for a name that is not UTF-8.
	if metric, err := prometheus.NewConstMetric(prometheus.NewDesc("decent_"+name, help, nil, labels), kind, value); err == nil {
		m <- metric
	}
}

func (m metrics) gauge(name, help string, value float64, labels prometheus.Labels) {
	m.add(prometheus.GaugeValue, name, help, value, labels)
}

func (m metrics) traffic(prefix, with string, t Traffic, labels prometheus.Labels) {
	for direction, counts := range map[string][2]uint64{"sent": {t.SentBytes, t.SentPackets}, "received": {t.ReceivedBytes, t.ReceivedPackets}} {
		labels["direction"] = direction
		m.add(prometheus.CounterValue, prefix+"_bytes_total", "Bytes of the packets tunnelled to and from "+with+".", float64(counts[0]), labels)
		m.add(prometheus.CounterValue, prefix+"_packets_total", "Packets tunnelled to and from "+with+".", float64(counts[1]), labels)
	}
}

func tally[T any, K comparable](all []T, key func(T) K) map[K]float64 {
	counts := map[K]float64{}
	for _, each := range all {
		counts[key(each)]++
	}
	return counts
}

func oneIf(holds bool) float64 {
	if holds {
		return 1
	}
	return 0
}
