package trust

import (
	"fmt"
	"net/netip"
	"reflect"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/lisp-decent/lisp-decent/decent/wire"
)

func TestAGrantSurvivesARoundTrip(t *testing.T) {
	c := invite(founder, "b")
	rapid.Check(t, func(t *rapid.T) {
		want := Grant{Name: rapid.StringMatching(`[a-z0-9-]{1,63}`).Draw(t, "name"), Key: keyOf("a").Public(), Admin: rapid.Bool().Draw(t, "admin")}
		for range rapid.IntRange(0, 4).Draw(t, "count") {
			size := rapid.SampledFrom([]int{4, 16}).Draw(t, "size")
			addr, _ := netip.AddrFromSlice(rapid.SliceOfN(rapid.Byte(), size, size).Draw(t, "addr"))
			want.EIDs = append(want.EIDs, wire.PrefixEID(rapid.Uint32().Draw(t, "instance"), netip.PrefixFrom(addr, rapid.IntRange(0, 8*size).Draw(t, "bits"))))
		}
		if got := must(c.Admit(must(ParseCredential(must(founder.Issue(want)).String())))); !reflect.DeepEqual(got.Grant, want) {
			t.Fatalf("%+v came back as %+v", want, got.Grant)
		}
	})
}

func TestACredentialCoversEveryByteOfItsChain(t *testing.T) {
	c := invite(founder, "b")
	credential := must(appoint(founder, "deputy").Issue(grantOf("a", "10.77.0.1")))
	must(c.Admit(credential))
	for i, b := range damaged([]byte(credential)) {
		if _, err := c.Admit(Credential(b)); err == nil {
			t.Errorf("admitted though damaged at byte %d", i)
		}
	}
}

func TestOnlyAnAdminCanGrant(t *testing.T) {
	c := invite(founder, "b")
	for name, issuer := range map[string]Admin{
		"an outsider":                      {Key: keyOf("x")},
		"a member":                         {keyOf("b"), c.credential},
		"a member with a deputy's grant":   {keyOf("b"), appoint(founder, "deputy").Credential},
		"one whom a member has made admin": appoint(Admin{keyOf("b"), c.credential}, "x"),
	} {
		if _, err := c.Admit(must(issuer.Issue(grantOf("a")))); err == nil {
			t.Errorf("%s can", name)
		}
	}
}

func TestAGrantThatWouldNotFitIsNotIssued(t *testing.T) {
	var many []string
	for i := range 256 {
		many = append(many, fmt.Sprintf("10.77.0.%d", i))
	}
	for _, g := range []Grant{grantOf("a", many...), grantOf(strings.Repeat("a", 256))} {
		if _, err := founder.Issue(g); err == nil {
			t.Errorf("issued with a name of %d bytes and %d EIDs", len(g.Name), len(g.EIDs))
		}
	}
}

func TestAMemberMayClaimItsGrantItsNameItsCryptoEIDAndGroups(t *testing.T) {
	m := invite(founder, "n1", "10.77.1.0/24").Self()
	cryptoEID := func(name string) string { return keyOf(name).Public().CryptoEID(cryptoPrefix).String() }
	for eid, want := range map[string]bool{
		"10.77.1.0/24": true, "10.77.1.9": true, "10.77.0.0/23": false, "10.77.2.1": false, "[7]10.77.1.9": false,
		"'n1'": true, "'n1.www'": true, "'n10'": false,
		cryptoEID("n1"): true, cryptoEID("n2"): false,
		"233.252.1.1": true, "224.0.0.0/3": false,
	} {
		if got := m.MayClaim(wire.MustParseEID(eid)); got != want {
			t.Errorf("%s: got %v", eid, got)
		}
	}
}
