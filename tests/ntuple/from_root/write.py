"""Writes the files beside it, which hold what uproot cannot write. It needs ROOT."""

import os
import tempfile
from pathlib import Path

import numpy as np
import ROOT

os.chdir(Path(__file__).parent)  # A file holds the name that it was opened under.

# Each kind of leaf holds the values of `plain`, to its precision.
PACKED = {
    "double_range": "d[0,200,20]",
    "double_wide": "d[-200,200]",
    "double_pi": "d[-pi,200,24]",
    "double_mantissa": "d[0,0,14]",
    "double_bare": "d",
    "float_range": "f[0,200,14]",
    "float_mantissa": "f[0,0,10]",
    "float_bare": "f",
}


def write_packed():
    with ROOT.TFile("packed.root", "RECREATE"):
        tree = ROOT.TTree("t", "")
        count = np.zeros(1, "i4")
        values = {"d": np.zeros(3), "f": np.zeros(3, "f4")}
        tree.Branch("n", count, "n/I")
        tree.Branch("plain", values["d"], "plain[n]/D")
        for name, kind in PACKED.items():
            for suffix, size in {"": "[n]", "_fixed": "[3]", "_first": ""}.items():
                tree.Branch(name + suffix, values[kind[0]], f"{name}{suffix}{size}/{kind}")
        for entry in range(12):
            count[0] = 1 + entry % 3
            for array in values.values():
                array[:] = 20.3 + 11.7 * entry + 7.1 * np.arange(3)
            tree.Fill()
        tree.Write()


def write_histograms():
    """The same weighted jets, with a response of 0.65, in each kind of histogram."""
    rng = np.random.default_rng(0)
    size = 20_000
    columns = rng.uniform(20, 200, size), rng.normal(0.65, 0.08, size), rng.uniform(-3, 3, size)
    titles = ["p_{T}^{part}", "p_{T}^{det}/p_{T}^{part}", "#varphi"]
    limits = np.array([12, 40, 3], "i4"), np.array([20.0, 0.3, -3]), np.array([200.0, 1.1, 3])
    plain = ROOT.TH2D("plain", ";" + ";".join(titles[:2]), 12, 20, 200, 40, 0.3, 1.1)
    with_phi = ROOT.THnSparseD("with_phi", "", 3, *limits, 500)
    sparse = ROOT.THnSparseF("sparse", "", 2, *limits)
    dense = ROOT.THnD("dense", "", 2, *limits)
    for histogram in (with_phi, sparse, dense):
        histogram.Sumw2()
        for axis in range(histogram.GetNdimensions()):
            histogram.GetAxis(axis).SetTitle(titles[axis])
    for jet, weight in zip(np.column_stack(columns), rng.choice([1.0, 3.0], size), strict=True):
        plain.Fill(*jet[:2], weight)
        for histogram in (with_phi, sparse, dense):
            histogram.Fill(jet, weight)
    outer = ROOT.TList()
    inner = ROOT.THashList()
    inner.SetName("jets")
    for histogram in (plain, with_phi):
        inner.Add(histogram)
    outer.Add(inner)
    with ROOT.TFile("histograms.root", "RECREATE"):
        outer.Write("task", ROOT.TObject.kSingleKey)
        sparse.Write()
        dense.Write()


# Objects are split into one branch for each member, as in Delphes and PHYSLITE.
CLASSES = """
struct Candidate : TObject { float pt; int charge; double cone[2]; ClassDef(Candidate, 1) };
struct Store { std::vector<float> pt; std::vector<int> label; double rho; };

void write_branches() {
  TFile file("branches.root", "RECREATE");
  TTree tree("t", "");
  TRandom3 random(1);
  int n; bool flag; short small; unsigned char byte; ULong64_t event;
  float fixed[3]; double counted[6]; bool flags[6]; struct { float a; int b; } leaves;
  std::string text; std::vector<float> floats; std::vector<long> longs; std::vector<bool> bools;
  std::vector<std::vector<float>> nested; TClonesArray candidates("Candidate"); Store store;
  tree.Branch("n", &n); tree.Branch("flag", &flag); tree.Branch("small", &small);
  tree.Branch("byte", &byte); tree.Branch("event", &event);
  tree.Branch("fixed", fixed, "fixed[3]/F"); tree.Branch("counted", counted, "counted[n]/D");
  tree.Branch("flags", flags, "flags[n]/O"); tree.Branch("leaves", &leaves, "a/F:b/I");
  tree.Branch("text", &text); tree.Branch("floats", &floats); tree.Branch("longs", &longs);
  tree.Branch("bools", &bools); tree.Branch("nested", &nested);
  tree.Branch("Candidate", &candidates); tree.Branch("Aux.", &store);
  tree.SetAutoFlush(25);
  for (int entry = 0; entry < 60; entry++) {
    n = random.Integer(6); flag = n % 2; small = -entry; byte = 190 + entry;
    event = (1ULL << 63) + entry; leaves = {entry / 3.f, -n}; text = std::to_string(entry);
    for (float &value : fixed) value = random.Gaus();
    floats.clear(); longs.clear(); bools.clear(); nested.clear(); candidates.Clear();
    store = {{}, {}, random.Exp(20)};
    for (int k = 0; k < n; k++) {
      float pt = random.Exp(50);
      counted[k] = pt; flags[k] = pt > 30;
      floats.push_back(pt); longs.push_back(-1e9 * pt); bools.push_back(pt < 20);
      nested.push_back(floats); store.pt.push_back(2 * pt); store.label.push_back(k - 2);
      auto candidate = (Candidate *) candidates.ConstructedAt(k);
      candidate->pt = 3 * pt; candidate->charge = k - 1;
      candidate->cone[0] = k; candidate->cone[1] = pt;
    }
    tree.Fill();
  }
  tree.Write();
}
"""


def write_branches():
    """Every usual kind of branch, each in three baskets."""
    with tempfile.TemporaryDirectory() as scratch:
        source = Path(scratch) / "classes.C"
        headers = ("TClonesArray.h", "TFile.h", "TRandom3.h", "TTree.h")
        source.write_text("".join(f"#include <{name}>\n" for name in headers) + CLASSES)
        ROOT.gROOT.LoadMacro(f"{source}+")
        ROOT.write_branches()


if __name__ == "__main__":
    write_branches()
    write_packed()
    write_histograms()
