package decent

import (
	"context"
	"errors"
	"net/netip"

	"github.com/lisp-decent/lisp-decent/decent/store"
	"github.com/lisp-decent/lisp-decent/decent/trust"
	"github.com/lisp-decent/lisp-decent/decent/wire"
)

// ProviderConfig names an ordinary RFC 9301 mapping service. Any member of a
// LISP-Decent network can be one.
type ProviderConfig struct {
	MapServers   []netip.Addr
	MapResolvers []netip.Addr
	Domain       *trust.Domain // of the key that the provider gave
	Scheme       trust.Scheme
	// AnswerItself has requests forwarded to this node, in place of proxy replies.
	AnswerItself bool
	// Subscribe asks to be told of changes (RFC 9437), under the same key.
	Subscribe bool
	// LISPSec protects look-ups (RFC 9303), which the provider must support.
	LISPSec bool
}

// Provider is the mapping system of a node that is only a client of one.
type Provider struct {
	config    ProviderConfig
	registrar *Registrar
	requester *Requester
}

// NewProvider makes an endpoint a provider's client.
func NewProvider(endpoint *Endpoint, config ProviderConfig) *Provider {
	c := credentials{domain: config.Domain, scheme: config.Scheme, secure: config.LISPSec}
	return &Provider{config, newRegistrar(endpoint, c, RegistrarOptions{}), newRequester(endpoint, c, config.Subscribe)}
}

// Role is that of a server beside the provider: it holds only its own sites'
// mappings, so it never knows the whole answer.
func (p *Provider) Role() Role {
	return Role{System: p, Vouch: func(wire.EID) (int, bool) { return 0, false }}
}

// Register implements [System].
func (p *Provider) Register(reg store.Registration) {
	if reg.Owner.Origin == 0 {
		// Not every server merges, and only a replication list needs it.
		reg.Merge = reg.Record.EID.Kind() == wire.KindGroup
		reg.Proxy = reg.Merge || !p.config.AnswerItself
	}
	p.registrar.Put(reg, p.config.MapServers...)
}

// Resolve implements [System].
func (p *Provider) Resolve(ctx context.Context, eid wire.EID) (Answer, error) {
	if len(p.config.MapResolvers) == 0 {
		return Answer{}, errors.New("no Map-Resolver is configured")
	}
	return p.requester.Lookup(ctx, eid, p.config.MapResolvers)
}

// Watch implements [System]. Without a subscription, f is never called.
func (p *Provider) Watch(f func(wire.Record)) { p.requester.Watch(f) }

// Status implements [System].
func (p *Provider) Status() SystemStatus { return p.registrar.Status() }

// Close implements [System].
func (p *Provider) Close(ctx context.Context) {
	p.requester.Close()
	p.registrar.Close(ctx)
}
